"""placeholder until ODEs are in"""
from .kernel import kernel_for as Staged
def has_stage(o): return False
def is_compilable(o, x): return True
