"""What a run may do beyond its own files. Only whoever starts it can allow that, never a file."""

from collections.abc import Collection

from afdmkit._errors import InputError, unknown
from afdmkit.runner._study import Study

PERMISSIONS = ("network", "transmit")


def check_permissions(study: Study, allow: Collection[str]) -> None:
    allowed = {allow} if isinstance(allow, str) else set(allow)
    for name in allowed.difference(PERMISSIONS):
        raise unknown("permission", name, PERMISSIONS)
    for outline in study.plans.outlines:
        for block, name, deed in outline.permissions:
            if name not in allowed:
                raise InputError(
                    f"{block} would {deed}. If you mean that, add --allow {name} to "
                    f'`afdmkit run` (allow=["{name}"] in Python).'
                )
