"""Run by test_devices.py in processes of their own, since the devices are fixed at start-up."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import rfjax as rf
from rfjax._utils import backend

jax.config.update("jax_enable_x64", True)
POINTS = np.linspace(0, 10, 8)


def build():
    kernel = rf.MultivariateExponential([10, 5], 0.7)
    return rf.eole(rf.RandomField(kernel, marginals=rf.Lognormal(10, 3)), np.linspace(0, 10, 20), 6)


def virtual_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    expansion = build()
    expected, kept = expansion.sample(0, POINTS, count=12), expansion.at(POINTS)
    last = jax.devices()[3]
    placed = expansion.sample(0, POINTS, count=12, device=last)
    assert placed.devices() == {last}
    np.testing.assert_array_equal(placed, expected)

    layouts = {("a", "b"): (6, 4, 2), (("a", "b"),): (3, 8, 2), (None, ("a", "b")): (12, 2, 2)}
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
        for spec, shape in layouts.items():
            sharding = NamedSharding(mesh, PartitionSpec(*spec))
            for samples in (
                expansion.sample(0, POINTS, count=12, device=sharding),
                kept.sample(0, count=12, device=sharding),
            ):
                assert [shard.data.shape for shard in samples.addressable_shards] == [shape] * 4
                np.testing.assert_allclose(samples, expected, rtol=1e-13)
        program = jax.jit(lambda key, s=sharding: expansion.sample(key, POINTS, count=12, device=s))
        text = program.lower(jax.random.key(0)).compile().as_text()
        assert "all-gather" not in text and "all-reduce" not in text
        with jax.set_mesh(mesh):
            samples = expansion.sample(0, POINTS, count=12, device=sharding)
        np.testing.assert_allclose(samples, expected, rtol=1e-13)
    try:
        expansion.sample(0, POINTS[:7], count=12, device=sharding)
    except ValueError as error:
        assert "multiple of 4" in str(error)
    else:
        raise AssertionError("an uneven split was accepted")


def sharded_samplers():
    field = build().field.condition(rf.Observations([2.5], [[9, 12]], 0.5))
    scattered = np.random.default_rng(0).random(5200) * 500
    for points in (POINTS, np.linspace(0, 500, 5200), scattered):
        sampler = rf.sampler(field, points)
        expected = sampler.sample(0, count=12)
        assert sampler.sample(0, 12, device=jax.devices()[3]).devices() == {jax.devices()[3]}
        for kind in (AxisType.Explicit, AxisType.Auto):
            mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
            samples = sampler.sample(0, 12, device=NamedSharding(mesh, PartitionSpec("a", "b")))
            shapes = [shard.data.shape for shard in samples.addressable_shards]
            assert shapes == [(6, len(points) // 2, 2)] * 4
            np.testing.assert_allclose(samples, expected, rtol=1e-11)


def data_stays_where_it_is():
    expansion, last = build(), jax.devices()[3]
    rows = NamedSharding(jax.make_mesh((4,), ("a",)), PartitionSpec("a"))
    for call in (expansion.at(POINTS), rf.sampler(expansion.field, POINTS)):
        xi = rf.draw(0, 12, call.terms)
        expected = np.asarray(call(xi))
        for placed in (jax.device_put(xi, last), jax.device_put(xi, rows)):
            assert call(placed).devices() == placed.devices()
            np.testing.assert_allclose(call(placed), expected, rtol=1e-12)
        for device, count in ((last, 1), (rows, 4)):
            batches = list(call.batches(0, 12, batch_size=8, device=device))
            assert all(last in x.devices() and len(x.devices()) == count for x in batches)
            np.testing.assert_allclose(np.concatenate(batches), expected, rtol=1e-12)
    assert len(expansion(jax.device_put(rf.draw(0, 12, 6), rows), POINTS).devices()) == 4
    assert next(expansion.batches(0, POINTS, 12, device=last)).devices() == {last}


def mapped_on_every_layout():
    def summary(fields):
        """With a constant, a product and a loop, as a model has."""
        ends = fields[:, 0, 0] - fields[:, -1, 1]
        load = jax.numpy.where(fields > 10, fields, 0)[..., 0] @ POINTS
        steps = jax.lax.fori_loop(0, 3, lambda _, x: x / 2 + load, jax.numpy.zeros(len(fields)))
        return {"peak": fields.max(axis=1), "ends": ends, "steps": steps}

    expansion, last = build(), jax.devices()[3]
    for source in (expansion.at(POINTS), rf.sampler(expansion.field, POINTS)):
        expected = summary(np.asarray(source.sample(0, 40, "sobol")))
        devices = {last: 40}
        for kind in (AxisType.Explicit, AxisType.Auto):
            mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
            for spec, rows in {("a", "b"): 20, (("a", "b"),): 10, (None, ("a", "b")): 40}.items():
                devices[NamedSharding(mesh, PartitionSpec(*spec))] = rows
        for device, rows in devices.items():
            found = source.map(summary, 0, 40, "sobol", batch_size=16, device=device)
            assert last in found["peak"].devices()
            assert {len(shard.data) for shard in found["peak"].addressable_shards} == {rows}
            jax.tree.map(np.testing.assert_allclose, found, expected)


def work_takes_the_device_that_it_is_sent_to():
    """Sizes and the compiler's options all come from `current_device`."""
    last, seen = jax.devices()[3], []

    def noting(fields):
        seen.append(backend.current_device())
        return fields

    build().at(POINTS).map(noting, 0, 4, device=last)
    assert seen == [last] and backend.current_device() != last


def one_of_two_processes(address, rank, folder):
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    sharding = NamedSharding(jax.make_mesh((2,), ("samples",)), PartitionSpec("samples"))
    [shard] = build().sample(0, POINTS, count=12, device=sharding).addressable_shards
    np.save(f"{folder}/{shard.index[0].start}.npy", shard.data)
    bound = build().at(POINTS)
    peaks = bound.map(lambda fields: fields.max(axis=1), 0, 12, batch_size=4, device=sharding)
    np.testing.assert_allclose(peaks.addressable_shards[0].data, np.max(shard.data, axis=1))


if __name__ == "__main__":
    if sys.argv[1:]:
        one_of_two_processes(*sys.argv[1:])
    else:
        virtual_devices()
        sharded_samplers()
        data_stays_where_it_is()
        mapped_on_every_layout()
        work_takes_the_device_that_it_is_sent_to()
