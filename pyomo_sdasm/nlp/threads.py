"""One BLAS thread. The matrices are small: more threads gain nothing, and make round-off vary."""

import casadi
import threadpoolctl


class _CasadiBlas(threadpoolctl.OpenBLASController):
    """The BLAS that IPOPT uses. CasADi's wheel ships it under a name of its own."""

    filename_prefixes = ("libcasadi-tp-openblas",)


threadpoolctl.register(_CasadiBlas)
casadi.has_nlpsol("ipopt")  # loads it, so that the controller finds it
one_thread = threadpoolctl.ThreadpoolController().wrap(limits=1, user_api="blas")
