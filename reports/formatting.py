"""Formats durations and parameter values, for pages and the terminal alike."""


def format_duration(seconds: float) -> str:
    """Returns a duration in seconds, minutes or hours, whichever reads best."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 5400:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def format_flops(flops: float) -> str:
    """Returns a number of floating-point operations to two digits, with a prefix such as T for 10¹²."""
    prefixes = ["", "k", "M", "G", "T", "P", "E", "Z"]
    while flops >= 995 and len(prefixes) > 1:
        flops /= 1000
        prefixes.pop(0)
    return f"{float(f'{flops:.2g}'):g} {prefixes[0]}FLOP"


def format_value(value: object) -> str:
    """Returns a parameter's value as pages and run names show it. None means no limit, and is shown as `all`."""
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    return "all" if value is None else str(value)


def format_params(params: dict[str, object]) -> list[str]:
    """Returns `name=value` for each parameter."""
    return [f"{name}={format_value(value)}" for name, value in params.items()]


def value_sort_key(value: object) -> tuple[int, float | str]:
    """Returns a key that sorts a parameter's values: numbers first, then the rest as text."""
    if isinstance(value, int | float):
        return 0, value
    return 1, str(value)
