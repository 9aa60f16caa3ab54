"""Lists the works that the report's paragraph of methods may cite."""

_BY_METHODS = {
    "contrawr contrawr-plain avg-knn": "Yang et al. 2023",
    "moco": "He et al. 2020",
    "simclr": "Chen et al. 2020",
    "byol": "Grill et al. 2020",
    "simsiam": "Chen and He 2021",
    "muleeg single-view cmc simple-fusion supervised-pretext": "Kumar, Reddy et al. 2022",
    "sleepdpc autoencoder": "Xiao et al. 2021",
    "relative-positioning temporal-shuffling": "Banville et al. 2020; Moutakanni and Bonnet 2021",
    "vicreg": "Bardes, Ponce and LeCun 2022",
    "barlow-twins": "Zbontar et al. 2021",
    "ts-tcc": "Eldele et al. 2021",
    "masked": "after Chien et al. 2022",
    "deepsleepnet": "Supratak et al. 2017",
    "hand-features": "after Vallat and Walker 2021",
}
#: By method, the citation of its paper.
CITATIONS = {method: work for methods, work in _BY_METHODS.items() for method in methods.split()}
WORKS = {
    "Akiba et al. 2019": "Optuna: a next-generation hyperparameter optimization framework. KDD",
    "Banville et al. 2020": "Uncovering the structure of clinical EEG signals with self-supervised learning. "
    "arXiv:2007.16104",
    "Bardes, Ponce and LeCun 2022": "VICReg: variance-invariance-covariance regularization for self-supervised "
    "learning. ICLR",
    "Chen and He 2021": "Exploring simple Siamese representation learning. CVPR",
    "Chen et al. 2020": "A simple framework for contrastive learning of visual representations. ICML",
    "Chien et al. 2022": "MAEEG: masked auto-encoder for EEG representation learning. arXiv:2211.02625",
    "Eldele et al. 2021": "Time-series representation learning via temporal and contextual contrasting. IJCAI",
    "Grill et al. 2020": "Bootstrap your own latent: a new approach to self-supervised learning. NeurIPS",
    "He et al. 2020": "Momentum contrast for unsupervised visual representation learning. CVPR",
    "Hoffmann et al. 2022": "Training compute-optimal large language models. NeurIPS",
    "Muennighoff et al. 2023": "Scaling data-constrained language models. NeurIPS",
    "Holm 1979": "A simple sequentially rejective multiple test procedure. Scandinavian Journal of Statistics 6(2)",
    "Kumar, Reddy et al. 2022": "mulEEG: a multi-view representation learning on EEG signals. MICCAI",
    "Moutakanni and Bonnet 2021": "Self-supervised learning for electroencephalograms. Project report, CentraleSupélec",
    "Satterthwaite 1946": "An approximate distribution of estimates of variance components. Biometrics Bulletin 2(6)",
    "Supratak et al. 2017": "DeepSleepNet: a model for automatic sleep stage scoring based on raw single-channel EEG. "
    "IEEE Transactions on Neural Systems and Rehabilitation Engineering 25(11)",
    "Vallat and Walker 2021": "An open-source, high-performance tool for automated sleep staging. eLife 10:e70092",
    "Xiao et al. 2021": "Self-supervised learning for sleep stage classification with predictive and discriminative "
    "contrastive coding. ICASSP",
    "Yang et al. 2023": "Self-supervised electroencephalogram representation learning for automatic sleep staging: "
    "model development and evaluation study. JMIR AI 2:e46769",
    "Zbontar et al. 2021": "Barlow Twins: self-supervised learning via redundancy reduction. ICML",
}


def works_cited_in(text: str) -> list[list[object]]:
    """Returns a table row for each work that the text cites: its citation, and its title and venue."""
    return [[name, work] for name, work in WORKS.items() if name in text]
