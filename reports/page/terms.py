"""Defines the terms that reports and messages use. The manual's glossary is made from these too."""

import re
from typing import NamedTuple


class Term(NamedTuple):
    """A term, what it means, and the regular expression that finds it in a text."""

    name: str
    meaning: str
    pattern: str


TERMS = (
    Term("setting", "one choice of a method's parameters, such as its learning rate", r"settings?"),
    Term("run", "one training and scoring of one setting", r"\d+ runs?|(each|every|a|failed|costliest|largest) runs?"),
    Term("seed", "a repeat of a run with other random numbers, which shows how much chance matters", r"seeds?"),
    Term("trial", "one setting that a search tried", r"trials?"),
    Term("pruned", "a trial that was stopped early because it was behind the others", r"prun(ed|ing)"),
    Term("base setting", "the setting that the study starts from: the paper's, with your changes", r"base settings?"),
    Term("pretraining", "training a network on recordings without their sleep stages", r"pretrain\w*|pretext"),
    Term("epoch", "30 seconds of a recording", r"epochs?"),
    Term("step", "one update of a network's weights, from one batch of epochs", r"steps"),
    Term("pass", "training once on all the data", r"passes"),
    Term("width", "the size of a network, as a multiple of that in its paper", r"width"),
    Term("loss", "the error that training tries to lower", r"loss"),
    Term("encoder", "the network that turns an epoch into an embedding", r"encoders?"),
    Term("embedding", "the list of numbers by which a network describes an epoch", r"embeddings?"),
    Term("collapsed", "a network that gives nearly the same embedding to every epoch", r"collapsed?"),
    Term("diverged", "a training whose loss became infinite or undefined", r"diverged"),
    Term("probe", "a simple classifier that learns sleep stages from the embeddings, to score them", r"probe[sd]?"),
    Term("validation people", "people who are kept out of training, and on whom settings are chosen", r"validation"),
    Term("test people", "people who are kept out of both training and choices, for the final score", r"test"),
    Term("held-out people", "the validation and test people together", r"held-out"),
    Term(
        "fold",
        "one round of cross-validation, in which each person takes a turn as a test person",
        r"folds?|cross-validat\w+",
    ),
    Term("macro-F1", "a staging score from 0 to 1 (perfect), in which each sleep stage counts equally", r"macro-F1"),
    Term(
        "balanced accuracy", "the share of each class that is recognised, averaged over classes", r"balanced accuracy"
    ),
    Term("κ", "Cohen's kappa: agreement with the scorer, where 0 is chance and 1 is perfect", r"κ"),
    Term("AUROC", "how well a class is told from the others, where 0.5 is guessing and 1 is perfect", r"AUROC"),
    Term(
        "interval",
        "the range in brackets, where the true value for new people and new seeds lies with 95 % confidence",
        r"intervals?|\d+ \([+−]?\d[\d.]* to [+−]?\d",
    ),
    Term("undecided", "the study is too small to tell. It does not mean that there is no difference", r"undecided"),
    Term(
        "verdict",
        "yes (there is a difference), no (any difference is too small to matter) or undecided",
        r"verdicts?",
    ),
    Term(
        "correcting for multiple comparisons",
        "asking for stronger evidence, because a study with many questions gets some chance results",
        r"multiple comparisons|corrected p",
    ),
    Term("control", "a simple alternative that a method should beat, scored in the same way", r"controls?"),
    Term(
        "before training",
        "the network with its first weights, once it has adapted to the signal's scale (batch normalisation)",
        r"before training",
    ),
    Term("untrained encoder", "the network with its first weights, before it has seen any data", r"untrained encoder"),
    Term("band power", "the share of the EEG's power in each of five frequency bands", r"band power"),
    Term(
        "hand features", "about 30 classical measures of each channel, such as band powers", r"hand[ -](made )?features"
    ),
    Term("log spectrum", "the logarithm of the EEG's power in narrow frequency bands", r"log spectrum"),
    Term("majority class", "always answering the commonest sleep stage", r"majority class"),
    Term(
        "training from scratch", "training the same network on the labels alone, with no pretraining", r"from scratch"
    ),
    Term(
        "scaled within the night",
        "each feature is standardised over its own recording, without labels",
        r"scal(ed|ing) within (the|a) night",
    ),
    Term(
        "augmentation",
        "a random change to an epoch, such as added noise, that a method learns to ignore",
        r"augmentations?",
    ),
    Term("ablation", "a method with one of its parts left out", r"ablations?"),
    Term(
        "scaling law",
        "a formula for the score in terms of data, network size and training length",
        r"scaling law|the law",
    ),
    Term(
        "compute", "the arithmetic that training takes, in floating-point operations (FLOP)", r"compute|[kMGTPE]?FLOPs?"
    ),
    Term("t-SNE, PCA and UMAP", "ways to draw embeddings in two dimensions, with similar ones close", r"t-SNE|UMAP"),
    Term("effective rank", "the number of directions in which the embeddings really vary", r"effective rank"),
    Term("worker", "one process that trains, on a CPU core or a GPU", r"workers?"),
    Term("MLflow", "a program for browsing and comparing runs, which `sleepsweep ui` opens", r"MLflow"),
)


def parameter_terms(descriptions: dict[str, str]) -> list[Term]:
    """Returns a term for each of these parameters that is not among `TERMS` already."""
    known = {term.name for term in TERMS} | {"steps"}
    return [Term(name, meaning, re.escape(name)) for name, meaning in descriptions.items() if name not in known]


def terms_in(text: str, terms: list[Term]) -> list[Term]:
    """Returns the terms that a text uses, in the order in which it first uses them."""
    matches = [(re.search(rf"\b(?:{term.pattern})(?![^\W\d])", text, re.IGNORECASE), term) for term in terms]
    found = [(match.start(), term) for match, term in matches if match]
    return [term for _, term in sorted(found)]
