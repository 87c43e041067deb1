from .baseline._predict import predict_baseline as predict_baseline
from .data._errors import EffmodWarning as EffmodWarning
from .data._errors import HonestyWarning as HonestyWarning
from .data._errors import InputError as InputError
from .data._errors import SmallSubgroupWarning as SmallSubgroupWarning
from .discovery._cart import CARTDiscoverer as CARTDiscoverer
from .discovery._cate import CATEDiscoverer as CATEDiscoverer
from .discovery._causal_tree import CausalTreeDiscoverer as CausalTreeDiscoverer
from .discovery._factors import FactorSubgroups as FactorSubgroups
from .discovery._split import HonestSplit as HonestSplit
from .discovery._tree import SubgroupTree as SubgroupTree
from .estimators._cross_fit import CrossFitDiscovery as CrossFitDiscovery
from .estimators._discovery import SubgroupDiscovery as SubgroupDiscovery
from .estimators._submax import MScores as MScores
from .estimators._submax import SubmaxTest as SubmaxTest
from .estimators._submax_tree import SubmaxTree as SubmaxTree
from .files._read import read_table as read_table
from .inference._decision import amplify as amplify
from .inference._prentice import (
    prentice_wilcoxon_differences as prentice_wilcoxon_differences,
)
from .inference._truncated_product import truncated_product as truncated_product
from .matching._balance import balance_table as balance_table
from .matching._matcher import OptimalMatcher as OptimalMatcher
from .simulation._power import simulate_power as simulate_power
from .study._prepare import prepare_study as prepare_study
from .workflow._analysis_result import AnalysisResult as AnalysisResult
from .workflow._analyze import analyze as analyze

__version__: str
