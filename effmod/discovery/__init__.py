"""The splitter, subgroup trees and the estimators that find subgroups."""
