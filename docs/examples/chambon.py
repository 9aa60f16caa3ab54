"""A braindecode model as the encoder: Chambon et al.'s network, up to its features."""

from braindecode.models import SleepStagerChambon2018


def build(channels, samples, rate_hz):
    return SleepStagerChambon2018(
        n_chans=channels, n_times=samples, sfreq=rate_hz, n_outputs=5, apply_batch_norm=True, return_feats=True
    )
