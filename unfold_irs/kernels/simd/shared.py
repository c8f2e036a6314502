"""Passing a named tuple of arrays to routines by reference.

Numba copies some ten words for each array of a tuple at every call. For the kernels' workspaces
that takes longer than many of the routines themselves.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model


class Reference(types.Type):
    """The Numba type of a pointer to a named tuple; it has the tuple's attributes."""

    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"Reference({record})")


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:  # type: ignore[override]
        fields = kind.record.fields
        return kind.record[fields.index(name)] if name in fields else None


@lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    index = kind.record.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))
    return impl_ret_borrowed(context, builder, kind.record[index], value)


@intrinsic
def _share(_: Any, record: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.nrt.incref(builder, record, values[0])
        return cgutils.alloca_once_value(builder, values[0])

    return Reference(record)(record), lower


@intrinsic
def _release(_: Any, reference: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.nrt.decref(builder, reference.record, builder.load(values[0]))
        return context.get_dummy_value()

    return types.none(reference), lower


#: ``share(record)`` gives a reference that lives in the calling kernel's frame, and keeps the
#: arrays alive until ``release(reference)``.
share: Any = _share
release: Any = _release
