"""The roles of streams that do not state one: those of version 1, and of older plugins."""

from afdmkit.capture._manifest import Entry, Manifest
from afdmkit.engine._facts import ROLE

_BOUNDS = ("crb", "mcrb", "lb", "crb_known_data", "case2_mcrb", "propagated", "propagated_mse")
_STREAMS = ("truth", "estimates", "pseudotrue", "target_of_step", "frame_start", "samples")
_ERRORS = ("mse", "variance", "squared_bias", "inlier_mse", "inlier_variance", "outlier_rate")
_OTHERS = ("misses", "false_alarms", "weakest_path", "ber", "evm")
_ROLE_OF_NAME = {
    **{f"streams/{name}": name for name in (*_STREAMS, *_BOUNDS)},
    **{f"metrics/{name}": name for name in (*_ERRORS, *_OTHERS, *_BOUNDS)},
    "streams/x": "sent",
    "streams/y": "received",
    "metrics/ber_true_channel": "ber",
    "metrics/papr_db": "papr",
}


def with_conventional_roles(manifest: Manifest) -> Manifest:
    """Give each entry that has no role, and a name that the first release knew, that name's."""
    # A sweep's points share their entries, and so must the changed ones.
    changed: dict[tuple[int, str], Entry] = {}

    def named(path: str, entry: Entry) -> Entry:
        role = None if ROLE.get(entry) else _ROLE_OF_NAME.get("/".join(path.split("/")[-2:]))
        if role is None:
            return entry
        if (id(entry), role) not in changed:
            facts = entry.facts | {ROLE.name: role}
            changed[id(entry), role] = entry.model_copy(update={"facts": facts})
        return changed[id(entry), role]

    entries = {path: named(path, entry) for path, entry in manifest.entries.items()}
    return manifest.model_copy(update={"entries": entries})
