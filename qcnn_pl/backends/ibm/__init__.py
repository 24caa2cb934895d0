"""IBM as a provider of processors: ``ibm.fake_guadalupe`` offline, ``ibm.kingston`` for real.

These names need no Qiskit. The modules of this package do.
"""

PREFIX = "ibm."
#: The shipped profile from which every IBM backend takes its keys.
BASE_PROFILE = "ibm.fake_guadalupe"
HOW_TO_REACH = (
    "An IBM backend is named like ibm.kingston, which uses the account that you saved with "
    "QiskitRuntimeService.save_account(), or like ibm.fake_guadalupe, which runs offline."
)


def from_qiskit(name: str) -> str:
    return PREFIX + name.removeprefix("ibm_")
