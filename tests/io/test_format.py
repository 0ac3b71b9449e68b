import functools
import json
import resource
import signal
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_riccati as dr
from support import models
from support.common import (
    COMM,
    REFERENCE,
    ROOT,
    assert_close,
    assert_raises_everywhere,
    finish,
    once,
    start,
)
from support.dense import rod
from support.stored import CASES, observe


@pytest.mark.slow
@pytest.mark.thinned(7)
@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("both_routes")
def test_a_file_from_other_ranks_gives_the_same_results(folder, name):
    """All ranks but the last save; then all of them load, and rank 0 alone."""
    path, comm = folder / "solution.npz", COMM.Split(COMM.rank == COMM.size - 1 and COMM.size > 1)
    system = CASES[name](COMM)[0].system  # compiles the forms together

    def save():
        problem, options = CASES[name](comm)
        solution = problem.solve(**options)
        solution.save(path)
        return observe(problem.system, solution)

    expected = COMM.bcast(save() if COMM.rank < max(COMM.size - 1, 1) else None)
    comm.Free()
    loaded = dr.load(path, system)
    loaded.save(folder / "again.npz")

    @once
    def serial():
        system = CASES[name](MPI.COMM_SELF)[0].system
        return observe(system, dr.load(folder / "again.npz", system))

    for found in observe(system, loaded), serial:
        for key, value in expected.items():
            assert_close(found[key], value, 1e-9)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (1, "periodic P2"),
        (1, "whole state"),
        (1, "varying plant"),
        (2, "boundary target"),
        (2, "crossed"),
        (2, "varying mass"),
        (2, "estimator"),
        (3, "drifting"),
    ],
)
@pytest.mark.core
def test_files_of_each_version_still_open(version, name):
    stem = ROOT / f"tests/data/version_{version}" / name.replace(" ", "_")
    assert json.loads(str(np.load(stem.with_suffix(".npz"))["header"]))["version"] == version
    system = CASES[name](COMM)[0].system
    found = observe(system, dr.load(stem.with_suffix(".npz"), system))
    for key, value in json.loads(stem.with_suffix(".json").read_text()).items():
        assert_close(found[key], value, 1e-7)


def test_numpy_alone_reads_the_operator_and_the_size_is_that_of_the_basis(folder):
    models.heat(16).solve("lie", 8192).save(folder / "many.npz")
    models.heat(16).solve().save(folder / "exact.npz")
    with np.load(folder / "exact.npz") as file:
        assert json.loads(str(file["header"]))["version"] == 1
        assert file["basis"].shape[0] == len(file["labels"]) == 17**2
        eigenvalues = np.linalg.eigvalsh(file["core"][:-1, :-1])[:-4:-1]
        assert (folder / "many.npz").stat().st_size < 2 * file["basis"].nbytes
    assert_close(eigenvalues, REFERENCE["heat"]["nx 16"]["exact"], 1e-7)


def test_files_for_other_systems_are_refused(folder):
    def system(domain=None, element=("Lagrange", 1), axes=(0,), **more):
        model = models.standard(domain or models.square(COMM, 4), element, **more)
        model.constraints = lambda: dr.periodic(model.V, axes)
        return model.system()

    path = folder / "solution.npz"
    dr.RiccatiProblem(system()).solve().save(path)
    for other in [
        system(models.square(COMM, 5)),
        system(models.square(COMM, 2), ("Lagrange", 2)),
        system(mesh.create_rectangle(COMM, [(0, 0), (1, 1.001)], (4, 4))),
        system(mesh.create_unit_square(COMM, 4, 4, diagonal=mesh.DiagonalType.left)),
        system(axes=(1,)),
        system(diffusion=1.001),
        rod(25).system(),
    ]:
        assert_raises_everywhere(ValueError, "belongs to another", lambda s=other: dr.load(path, s))


@pytest.mark.slow
@pytest.mark.core
def test_projections_that_are_only_rounding_do_not_make_a_file_foreign(folder):
    def system(comm):
        V = fem.functionspace(models.square(comm, 7), ("Lagrange", 1))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return dr.System.from_forms(a, [(x[0] - 0.5) * v * ufl.dx], [v * ufl.dx])

    dr.RiccatiProblem(system(COMM)).solve().save(folder / "mean.npz")
    norm = once(lambda: dr.load(folder / "mean.npz", system(MPI.COMM_SELF)).at(1.0).norm())
    assert_close(norm, 1.0, 1e-8)


def test_a_file_for_another_feedthrough_is_refused(folder):
    for saved, other in (np.ones((1, 2)), None), (None, np.ones((1, 2))):
        rod(5).but(D=saved).problem().solve().save(folder / "solution.npz")
        load = functools.partial(dr.load, folder / "solution.npz", rod(5).but(D=other).system())
        assert_raises_everywhere(ValueError, "difference in D", load)


def test_newer_and_damaged_files_are_refused(folder):
    problem, path, bad = rod(12).problem(), folder / "solution.npz", folder / "bad.npz"
    problem.solve().save(path)
    whole, stored = path.read_bytes(), dict(np.load(path))
    header = json.loads(str(stored["header"]))

    def assert_refused(match, write):
        COMM.Barrier()
        once(write)
        assert_raises_everywhere(ValueError, match, lambda: dr.load(bad, problem.system))

    newer = json.dumps(header | {"version": 3})
    assert_refused(
        "format version 3.*newer release", lambda: np.savez(bad, **stored | {"header": newer})
    )
    assert_refused("damaged", lambda: np.savez(bad, A=np.eye(2)))
    for length in 0, 100, len(whole) // 2, len(whole) - 5:
        assert_refused("damaged", lambda n=length: bad.write_bytes(whole[:n]))
    for name in "basis", "labels", "core", "terminal":
        i = whole.index(stored[name].tobytes()) + 11
        assert_refused(
            "damaged",
            lambda i=i: bad.write_bytes(whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :]),
        )
    assert_raises_everywhere(
        FileNotFoundError, "none.npz", lambda: dr.load(folder / "none.npz", problem.system)
    )


@pytest.mark.core
def test_a_full_disk_leaves_the_previous_file_whole(folder):
    solution, path = models.heat(16).solve(), folder / "solution.npz"
    solution.save(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        assert_raises_everywhere(OSError, "Cannot save to", lambda: solution.save(path))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == before
    assert list(folder.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.launcher
def test_a_killed_save_leaves_the_previous_file_whole(folder):
    script = """
import os, sys, dolfinx_riccati as dr
from dolfinx_riccati.io import archive
solution = dr.System.from_matrices([[-1.0]], [1.0], [1.0])
archive.Writer.rows = lambda *_: os.kill(os.getpid(), 9)
dr.RiccatiProblem(solution).solve().save(sys.argv[1])
"""
    (folder / "old.npz").write_bytes(b"previous")
    assert finish(start(0, sys.executable, "-c", script, folder / "old.npz")).returncode == -9
    assert (folder / "old.npz").read_bytes() == b"previous"


@pytest.mark.core
def test_version_1_opens_with_its_penalty_rows_as_unknowns():
    d = rod(10, 0.3)
    d.A[[0, -1], [0, -1]] -= 1e30
    problem, x0 = d.but(M=np.diag(d.M.sum(axis=1))).problem(), np.cos(np.arange(10.0))
    stored, fresh = (
        dr.load(ROOT / "tests/data/version_1/penalty.npz", problem.system),
        problem.solve(),
    )
    assert_close(stored.at(1.0).to_dense(), fresh.at(1.0).to_dense(), 1e-7)
    assert_close(stored.cost(x0), fresh.cost(x0), 1e-7)
    costs = [dr.simulate(problem, x0, s.controller(), 10).cost for s in (stored, fresh)]
    assert_close(*costs, 1e-7)
