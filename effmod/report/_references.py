"""The works that the methods paragraph cites."""

WORKS = {
    "amplification": (
        "Rosenbaum and Silber (2009)",
        "Amplification of sensitivity analysis in observational studies",
        "Journal of the American Statistical Association 104, 1398–1405",
    ),
    "binary": (
        "Fogarty, Mikkelsen, Gaieski and Small (2016)",
        "Discrete optimization for interpretable study populations and randomization inference "
        "in an observational study of severe sepsis mortality",
        "Journal of the American Statistical Association 111, 447–458",
    ),
    "cart": (
        "Breiman, Friedman, Olshen and Stone (1984)",
        "Classification and Regression Trees",
        "Wadsworth",
    ),
    "causal_tree": (
        "Athey and Imbens (2016)",
        "Recursive partitioning for heterogeneous causal effects",
        "Proceedings of the National Academy of Sciences 113, 7353–7360",
    ),
    "closed": (
        "Marcus et al. (1976)",
        "On closed testing procedures with special reference to ordered analysis of variance",
        "Biometrika 63, 655–660",
    ),
    "de_novo": (
        "Lee, Small and Dominici",
        "Discovering effect modification and randomization inference in air pollution studies",
        "",
    ),
    "group_m": (
        "Fan and Small (2024)",
        "A subgroup-aware scoring approach to the study of effect modification in observational "
        "studies",
        "Preprint",
    ),
    "inner": (
        "Rosenbaum (2013)",
        "Impact of multiple matched controls on design sensitivity in observational studies",
        "Biometrics 69, 118–127",
    ),
    "m": (
        "Rosenbaum (2007)",
        "Sensitivity analysis for m-estimates, tests, and confidence intervals in matched "
        "observational studies",
        "Biometrics 63, 456–464",
    ),
    "nuisance": (
        "Berger and Boos (1994)",
        "P values maximized over a confidence set for the nuisance parameter",
        "Journal of the American Statistical Association 89, 1012–1016",
    ),
    "sensitivity": ("Rosenbaum (2002)", "Observational Studies", "Springer"),
    "separable": (
        "Gastwirth, Krieger and Rosenbaum (2000)",
        "Asymptotic separability in sensitivity analysis",
        "Journal of the Royal Statistical Society, Series B 62, 545–555",
    ),
    "submax": (
        "Lee, Small and Rosenbaum (2018)",
        "A powerful approach to the study of moderate effect modification in observational studies",
        "Biometrics 74, 1161–1170",
    ),
}
