import cmath
import random

import pytest

from gpunep import GpunepError
from gpunep.functions import parse

W = 0.3 + 0.8j


@pytest.mark.parametrize(
    "text, value",
    [
        ("1j*sqrt(z - 108.8774**2)", 1j * cmath.sqrt(W - 108.8774**2)),
        ("-lambda", -W),
        ("−λ^2", -(W**2)),
        ("2i*z + 1.5I - i", 2j * W + 0.5j),
        ("exp(–1D-3 × z)", cmath.exp(-1e-3 * W)),
        ("z² · z⁻¹", W),
        (" 007 *\u00a0π\n/ e ", 7 * cmath.pi / cmath.e),
        ("np.exp(z)/tan(z) + ln(z)", cmath.exp(W) / cmath.tan(W) + cmath.log(W)),
        ("phi(1,2*z)", (cmath.exp(2 * W) - 1) / (2 * W)),
        ("(-8)^(1/3) + 2^-z", (-8) ** (1 / 3) + 2**-W),
        ("+".join(["z"] * 300), 300 * W),
    ],
)
def test_expressions_as_people_type_them(text, value):
    assert parse(text)(W) == pytest.approx(value, rel=1e-14)
    assert parse(repr(parse(text)))(W) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    "text, message",
    [
        ("2z", "missing between '2' and 'z'"),
        ("1/2(z+1)", "missing between '2' and"),
        ("z(z+1)", "operator is missing"),
        ("1,5*z", "comma in '1,5' is ambiguous"),
        ("z^2^3", "ambiguous"),
        ("sqr(z)", "did you mean 'sqrt'"),
        ("tau*z", "unknown name 'tau'"),
        ("9**9**9**9", "overflows"),
        ("z**9**9", "exceeds the limit"),
        ("1e999", "finite"),
        ("1/0", "divides by zero"),
        ("z+" * 3000 + "z", "longer than 4000"),
        ("exp(" * 60 + "z" + ")" * 60, "nested more than 40"),
        ("-" * 3000 + "z", "nested more than 40"),
        ("__import__('os').getcwd()", "operator is missing"),
        ("z.real", "only numbers"),
        ("[z][0]", "only numbers"),
        ("z # + 1", "comment"),
        ("", "check brackets"),
        ("(z", "check brackets"),
    ],
)
def test_what_is_refused_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


def test_fuzz():
    pieces = [
        *"z+-*/^()(),. ij019λ−²'[]\\\0\ud800",
        "**",
        "exp(",
        "sqrt(",
        "log(",
        "phi(",
        "1e308",
        "99",
        "lambda",
        "z",
        "z)",
        "if",
    ]
    generator, accepted = random.Random(0), 0
    for _ in range(20_000):
        try:
            function = parse("".join(generator.choices(pieces, k=generator.randint(1, 9))))
            function(W), function.derivative()(W), function.poles(), function.branch_cuts(), repr(function)
            accepted += 1
        except GpunepError:
            continue
    assert 300 < accepted < 10_000
