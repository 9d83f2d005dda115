"""Reception tables as link simulators write them, turned into rows of [SNR, success probability]."""

from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.measured.findings import Findings
from relay_gym.scenario.measured.keys import TableKeys
from relay_gym.scenario.measured.names import bare, listed, matching, naming, words
from relay_gym.scenario.measured.sources import read_table
from relay_gym.scenario.measured.table import Table
from relay_gym.scenario.measured.text import Expected

# For each role, patterns for a name's `bare` form, the most telling first. Counts may be given for each
# round of retransmission, of which only the first applies.
ROLES = {
    "snr": ("esn[0o]?", "(snr|sinr|cnr)s?(db)?", ".*(snr|sinr|esn[0o]).*", "ebn[0o]?(db)?"),
    "success": ("(p|prob|packet|frame)?(success|delivery|reception).*|prr|pdr|psr",),
    "error_rate": (
        "bler|fer|per|wer|plr",
        "(packet|frame|block|word)?(error|err|loss)(rate|ratio|prob|probability)|.*(bler|(?<![fs])fer).*|per(?![cfi]).*",
    ),
    "errors": ("(n|num)?(packet|pkt|frame|block)?(errors?|errs?|lost|failures)0?|fe",),
    "trials": ("(n|num|total)?(trials?|frames|packets|pkts|blocks|sent)0?|fra|total|n",),
    "bit_error_rate": ("ber|biterror(rate|ratio)",),
}
_OUTCOMES = ("success", "error_rate", "errors", "bit_error_rate")
_SETTINGS = ("mcs(index|idx)?|cqi|mod(ulation)?|(code)?rate|tbs|itbs|sf|codec?(name|id)?|scheme",)
MAX_NOISE = 0.25  # a table that must move further than this to be monotone is not one noisy curve


def read_reception(source: Any, keys: TableKeys, bits: int, findings: Findings) -> list[list[float]]:
    """Rows of [SNR, success], with rising SNR and success that never falls. `bits` is a packet's size."""
    axis = naming(keys.roles("link", *ROLES).get("snr")) + ROLES["snr"]
    table = read_table(source, "link.table", Expected(keys.header, axis=axis, curves=True), keys.variable)
    table = table.filtered(keys.where, "link.where")
    if table.uneven:
        raise InputError(f"{table.uneven}; give every row a cell for each column")
    roles = _find_roles(table, keys)
    snr, (success, weight) = table.numbers(roles["snr"]), _success(table, roles, bits)
    known = np.isfinite(snr) & ~np.isnan(success)
    if known.sum() < 2:
        raise InputError(f"{table.source}: has fewer than two rows with an SNR and a result; add more")
    if not known.all():
        table.note(f"{(~known).sum()} rows with no result were left out")
    _check_one_curve(table.rows(known), roles, snr[known])
    curve = _monotone(table, snr[known], success[known], weight[known])
    worst, best = 1 - curve[[0, -1], 1]
    if len(curve) > 3 and worst < min(2 * best, best + 0.1):
        raise InputError(
            f"{table.source}: success stays near {1 - best:.2g} at every SNR, as among the operating points "
            "of several codes; give one code's curve, or write a flat one into link.table as rows"
        )
    findings.notes += table.notes
    return curve.tolist()


def _find_roles(table: Table, keys: TableKeys) -> dict[str, int]:
    """The columns of the SNR, of one of the _OUTCOMES, and of the trials if they are counted."""
    if isinstance(keys.columns, list):
        raise InputError('link.columns: say what each is, such as {snr = "SNR", error_rate = "BLER"}')
    given, found = table.candidates(keys.roles("link", *ROLES), ROLES, "link.columns")
    found |= {role: [column] for role, column in given.items()}
    outcomes = [role for role in _OUTCOMES if role in given] or [role for role in _OUTCOMES if found[role]]
    if len(table.columns) == 2 and not given:
        found["snr"] = found["snr"] or [int(bool(outcomes) and found[outcomes[0]] == [0])]
        other = 1 - found["snr"][0]
        rises = _rises(table.numbers(found["snr"][0]), table.numbers(other))
        if not outcomes or (outcomes[0] == "errors" and np.nanmax(table.numbers(other)) <= 1):
            outcomes = ["success" if rises else "error_rate"]
            found[outcomes[0]] = [other]
    elif "snr" not in given and found["snr"] and bare(table.names[found["snr"][0]]).startswith("ebn"):
        raise InputError(
            f"{table.source}: gives Eb/N0, which differs from the SNR by the bits that a symbol carries; "
            f"add a column of SNR, or take it as one with link.columns = {{snr = {found['snr'][0]}}}"
        )
    outcome = outcomes[0] if outcomes else "error_rate"
    for role in ("snr", outcome, *["trials"] * (outcome == "errors")):
        if len(found[role]) != 1:
            raise InputError(
                f"{table.source}: {'several columns' if found[role] else 'no column'} may be `{role}`; "
                f"set link.columns = {{{role} = ...}} to {table.choices()}"
            )
    roles = {role: found[role][0] for role in ("snr", outcome, "trials") if len(found[role]) == 1}
    used = ", ".join(f"{role} = {table.names[j] or j!r}" for role, j in roles.items())
    if len(table.columns) > 2 or outcome != "success":
        table.note(f"read with the columns {used}")
    return roles


def _rises(snr: np.ndarray, values: np.ndarray) -> bool:
    ordered = values[np.argsort(snr)]
    ordered = ordered[~np.isnan(ordered)]
    return len(ordered) < 2 or ordered[-1] >= ordered[0]


def _success(table: Table, roles: dict[str, int], bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's probability of success, and the number of trials behind it (1 if that is not known)."""
    outcome = next(role for role in _OUTCOMES if role in roles)
    column = roles[outcome]
    share = table.numbers(column)
    trials = table.numbers(roles["trials"]) if "trials" in roles else np.ones(len(share))
    if outcome == "errors":
        share = share / np.where(trials > 0, trials, np.nan)
    elif ("%" in table.names[column] or {"percent", "pct"} & set(words(table.names[column]))) and (
        not table.is_text(column) or np.nanmax(share) > 1
    ):
        share = share / 100
    if (wrong := (share < 0) | (share > 1)).any():
        raise InputError(
            f"{table.place(int(wrong.argmax()), column)}: gives the probability {share[wrong][0]:g}, but "
            "must give one between 0 and 1; for percentages put % in the header, and for counts "
            "set link.columns = {errors = ..., trials = ...}"
        )
    if outcome == "bit_error_rate":
        table.note(f"a packet is taken to need {bits} bits that fail independently")
        return (1 - share) ** bits, np.ones(len(share))
    return share if outcome == "success" else 1 - share, np.where(trials > 0, trials, 1.0)


def _check_one_curve(table: Table, roles: dict[str, int], snr: np.ndarray) -> None:
    """Refuse a table of several curves: one with a setting that varies, or with SNRs that come again."""
    settings = matching(table.names, _SETTINGS)
    repeats = len(np.unique(snr)) < len(snr)
    for j in [*settings, *range(len(table.columns))]:
        codes, choices = table.labels(j)
        # A plain "rate" that differs in each row may be the throughput along one curve.
        most = len(snr) if j in settings and bare(table.names[j]) != "rate" else len(snr) / 2
        if j in roles.values() or not 1 < len(choices) <= most:
            continue
        tells_apart = repeats and len(set(zip(codes, snr, strict=True))) > len(np.unique(snr))
        is_block = np.count_nonzero(np.diff(codes)) == len(choices) - 1
        if tells_apart or (j in settings and (is_block or len(choices) > len(snr) / 2)):
            name = table.names[j] or j
            value = choices[0] if choices[0].isdecimal() else f'"{choices[0]}"'
            if len(choices) > len(snr) / 2:
                raise InputError(
                    f"{table.source}: holds an operating point for each {name} of {listed(choices, 4)}, "
                    "and no curve; set link.table to the error rate of one of them against the SNR"
                )
            raise InputError(
                f"{table.source}: holds a curve for each {name} of {listed(choices)}; "
                f"choose one with link.where = {{{name} = {value}}}"
            )


def _monotone(table: Table, snr: np.ndarray, success: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Pool rows of equal SNR, then take the nearest rising curve in least squares (isotonic regression)."""
    points, point = np.unique(snr, return_inverse=True)
    fitted = success[np.argsort(snr)]
    if len(points) < len(snr) or (np.diff(fitted) < 0).any():
        from scipy.optimize import isotonic_regression

        total = np.bincount(point, weight)
        fitted = isotonic_regression(np.bincount(point, weight * success) / total, weights=total).x
        change = np.abs(fitted[point] - success)
        # Few trials are noisy enough to need any change.
        allowed = np.maximum(MAX_NOISE, 2 / np.sqrt(weight)) if weight.max() > 1 else MAX_NOISE
        if (change > allowed).any() or fitted[0] == fitted[-1]:
            raise InputError(
                f"{table.source}: success must rise with SNR, but at {snr[change.argmax()]:g} it is off by "
                f"{change.max():.2g}; choose one curve with link.where, or name the columns, such as "
                "link.columns = {snr = 0, error_rate = 1}"
            )
        table.note(
            f"made monotone, which moved {(change > 1e-12).sum()} of {len(snr)} rows, "
            f"by at most {change.max():.2g} (at SNR {snr[change.argmax()]:g})"
        )
    return np.column_stack([points, np.clip(fitted, 0, 1)])
