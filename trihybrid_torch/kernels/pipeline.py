"""A shorter way through Numba's compiler, which overrides private parts of it.

Any release of Numba may break this file. `jit.py` then compiles in the plain way.
"""

import itertools
from typing import Any

from numba.core import codegen, compiler

# They work only together: with one of them never called, a kernel could lack its helpers' code.
_OVERRIDDEN = (
    "add_ir_module",
    "finalize",
    "_get_module_for_linking",
    "_optimize_final_module",
    "_optimize_functions",
    "_verify_declare_only_symbols",
)


class KernelLibrary(codegen.JITCodeLibrary):
    """Code that goes through LLVM's optimiser once, where Numba takes three rounds."""

    attributes: tuple[str, ...] = ()

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and function.name.startswith("_ZN"):
                for attribute in self.attributes:
                    function.attributes.add(attribute)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        own: Any = self
        passes = own._codegen._module_pass_manager()
        manager, *builder = passes if isinstance(passes, tuple) else (passes,)  # Before 0.62.
        manager.run(own._final_module, *builder)


class HelperLibrary(KernelLibrary):
    """Code that is optimised and made machine code only as a part of a kernel.

    Numba does both for each function together with all that it calls, so an inner helper would go
    through LLVM once for every level above it. Here a helper only lists its `callees`.
    """

    def finalize(self) -> None:
        below = ([x, *getattr(x, "callees", ())] for x in self._linking_libraries)
        self.callees = [*dict.fromkeys(itertools.chain(*below))]
        self._linking_libraries.clear()
        super().finalize()

    def _get_module_for_linking(self) -> Any:
        module = super()._get_module_for_linking().clone()
        for callee in self.callees:
            module.link_in(codegen.JITCodeLibrary._get_module_for_linking(callee), preserve=True)
        return module

    def _verify_declare_only_symbols(self) -> None:
        """The kernel's library does that, once the callees are linked."""

    def _optimize_final_module(self) -> None:
        own: Any = self
        own._shared_module = own._final_module.clone()
        for shared, unused in zip(
            own._shared_module.functions, own._final_module.functions, strict=True
        ):
            if not shared.is_declaration:
                unused.linkage = "available_externally"
                if shared.linkage.name == "external":
                    shared.linkage = "linkonce_odr"


def short_pipeline(is_kernel: bool, attributes: tuple[str, ...]) -> type:
    """Numba's `pipeline_class` for a kernel or a helper, with these LLVM function attributes."""
    if missing := [name for name in _OVERRIDDEN if not hasattr(codegen.JITCodeLibrary, name)]:
        raise AttributeError(f"its code library has no {missing[0]}")
    kind = KernelLibrary if is_kernel else HelperLibrary

    class Compiler(compiler.Compiler):
        def compile_extra(self, function: Any) -> Any:
            library = kind(self.state.targetctx.codegen(), function.__name__)
            self.state.library, library.attributes = library, attributes
            library.enable_object_caching()
            return super().compile_extra(function)

    return Compiler
