"""Add up like products with a factor that is not binary, so that those which cancel vanish."""

from dataclasses import replace

from pyomo_lbb.model.program import Program


def combine_products(program: Program) -> Program:
    is_binary, products = program.is_binary, program.products
    is_plain = is_binary[products.i] & is_binary[products.j]
    if is_plain.all():
        return program
    others = products.where(~is_plain)
    return replace(program, products=products.where(is_plain).joined(*others.summed()))
