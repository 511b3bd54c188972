"""Draws with labels are read by them, or refused."""

import io
import itertools

import arviz
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import xarray as xr
from helpers import assert_same_rhat, disagreeing_draws, oracle
from matplotlib.figure import Figure

import tfp_nested_rhat as nr

N, K, M = 6, 4, 3
DRAWS = disagreeing_draws(N, K, M, [2], disagreement=3)
ARRAY = xr.DataArray(DRAWS.reshape(N, K, M, 2), dims=["draw", "superchain", "chain", "axis"], name="x")
FLAT = xr.DataArray(DRAWS, {"superchain": ("chain", np.arange(K * M) // M)}, ["draw", "chain", "axis"], name="x")
DRAW, CHAIN = (x.ravel() for x in np.indices([N, K * M]))
VALUES = pd.DataFrame(DRAWS.reshape(-1, 2), columns=["a", "b"])
TABLE = VALUES.assign(chain=CHAIN, draw=DRAW)
GROUPED = TABLE.assign(superchain=CHAIN // M)


def assert_read_right(draws, *arguments, **options):
    """Splitting shows whether the draws are in order, too."""
    for method, expected in [("identity", oracle(DRAWS, K)), ("split", nr.nested_rhat(DRAWS, K, method="split"))]:
        found = nr.nested_rhat(draws, *arguments, method=method, **options)
        assert_same_rhat(np.hstack(tf.nest.flatten(found)), expected)


def test_a_superchain_dimension_in_any_order():
    for dims in itertools.permutations(ARRAY.dims):
        assert_read_right(ARRAY.transpose(*dims))


@pytest.mark.parametrize(
    "options",
    [{}, {"num_superchains": K}, {"independent_chain_ndims": 2}, {"superchain_ids": np.repeat(list("dcba"), M)}],
)
def test_every_container_with_arguments_that_agree(options):
    dataset = xr.Dataset({"a": ARRAY[..., 0], "b": ARRAY[..., 1].T})
    trees = [xr.DataTree(dataset), xr.DataTree.from_dict({"posterior": dataset})]
    for form in [dataset, dict(dataset), {"run": dataset}, arviz.InferenceData(posterior=dataset), *trees]:
        assert_read_right(form, **options)


@pytest.mark.parametrize(
    "draws",
    [
        ARRAY.variable,
        ARRAY.rename(chain="subchain"),
        ARRAY.stack(run=["chain", "superchain"]),
        ARRAY.stack(sample=["chain", "draw"]),
        ARRAY.stack(sample=["draw", "chain", "superchain"]).isel(sample=slice(None, None, -1)),
        ARRAY.rename(chain="copy").stack(chain=["copy", "superchain"]),
        FLAT.stack(sample=["chain", "draw"]),
        FLAT.reset_coords("superchain"),
        GROUPED.set_index(["chain", "draw"]).to_xarray(),
    ],
)
def test_stacked_and_renamed_dimensions(draws):
    assert_read_right(draws)


@pytest.mark.parametrize("draws", [ARRAY.T, GROUPED.iloc[::-1]], ids=["xarray", "pandas"])
def test_every_entry_point(draws):
    for fn in (nr.diagnose, nr.local_nested_rhat, nr.multivariate_nested_rhat):
        found = np.stack(tf.nest.flatten(fn(draws).rhat), axis=-1)
        assert_same_rhat(found.squeeze(), fn(DRAWS, K).rhat)
    assert_same_rhat(
        np.hstack(tf.nest.flatten(nr.nested_rhat(draws, method="rank"))), nr.nested_rhat(DRAWS, K, method="rank")
    )
    ax = nr.plots.superchains(draws, quantity="x[0]" if draws.ndim > 2 else "a", ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), DRAWS[..., 0].mean(axis=0))


STAN = {"lp__": -1.0 * DRAW, "stepsize__": 0.1 * CHAIN, "chain__": CHAIN + 1, "draw__": CHAIN * N + DRAW + 1}


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.set_index(["draw", "chain"]),
        TABLE.set_index("chain", drop=False),
        TABLE.convert_dtypes(),
        TABLE.astype(object),
        TABLE.assign(chain=[f"chain {c}" for c in CHAIN], draw=(5 * DRAW).astype(str)),
        pd.read_csv(io.StringIO(TABLE.to_csv())).rename(columns={"chain": " Chain"}),
        VALUES.assign(**STAN),
        VALUES.assign(**STAN, iter__=DRAW + 1),
        VALUES.assign(**{".chain": CHAIN + 1, ".iteration": DRAW + 1, ".draw": CHAIN * N + DRAW + 1}),
        GROUPED.assign(chain=CHAIN % M),
        GROUPED.assign(chain=CHAIN % M * K + CHAIN // M),
    ],
)
def test_tables_with_rows_in_any_order(table):
    shuffled = table.sample(frac=1, random_state=0)
    assert_read_right(shuffled, K)
    assert nr.nested_rhat({"run": shuffled}, K)["run"].keys() == {"a", "b"}


@pytest.mark.parametrize("groups", [None, "posterior"])
def test_tables_from_arviz(groups):
    array = FLAT.assign_coords(chain=range(K * M), draw=range(N), axis=["u", "v"])
    data = arviz.InferenceData(posterior=array.to_dataset(), sample_stats=array.sum("axis").to_dataset(name="lp"))
    assert_read_right(data.to_dataframe(groups=groups))


def test_series_and_grids_of_one_quantity():
    series = GROUPED.set_index(["superchain", "chain", "draw"])["a"]
    for form in (series, series.unstack("draw"), series.unstack(["chain", "superchain"]), FLAT[..., 0].to_pandas()):
        assert_same_rhat(nr.nested_rhat(form, K), oracle(DRAWS, K)[0])


def test_transformed_parameters_are_not_bookkeeping():
    assert nr.nested_rhat(TABLE.rename(columns={"b": "b_log__"}), K).keys() == {"a", "b_log__"}


class OtherTable:
    columns = ("chain", "draw", "a", "b")

    def __array__(self, dtype=None, copy=None):
        return TABLE.to_numpy()


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        (ARRAY, {"num_superchains": 2}, "is 2, but .* name 4 superchains"),
        (ARRAY, {"superchain_ids": np.arange(K * M) % K}, "groups the chains otherwise"),
        (ARRAY, {"independent_chain_ndims": 3}, "labels of `chains_states` give 2"),
        (ARRAY, {"chain_axis": 0}, "do not apply"),
        (ARRAY.rename(superchain="group"), {}, "give that name to the dimension"),
        (ARRAY.rename(superchain="group"), {"independent_chain_ndims": 2}, "Leave it out"),
        (ARRAY.rename(chain="copy"), {}, "needs both"),
        (ARRAY.stack(run=["superchain", "chain"])[..., 1:], {}, "unequal sizes"),
        (ARRAY.stack(sample=["chain", "draw"])[..., 1:], {}, "5 draws of chain 0"),
        (xr.Dataset({"a": ARRAY, "b": ARRAY.isel(superchain=0)}), {}, "Only some parts"),
        ([ARRAY, DRAWS], {}, "Only some parts"),
        ([FLAT, FLAT[:, ::-1]], {}, "differ in their 'superchain' labels"),
        (FLAT, {"num_superchains": 3}, "name 4 superchains"),
        (FLAT.assign_coords(superchain=("chain", np.arange(K * M) % K)), {"num_superchains": 2}, "name 4 superchains"),
        (GROUPED, {"num_superchains": 2}, "name 4 superchains"),
        (TABLE, {}, "'superchain' coordinate or column"),
        (VALUES, {"num_superchains": 2}, "labels the chain"),
        ({"run": VALUES["a"]}, {"num_superchains": 2}, "labels the chain"),
        (GROUPED.drop(columns="draw"), {}, "labels the draw"),
        (GROUPED[:0], {}, "no rows"),
        (GROUPED[1:], {}, "5 draws of chain 0 of superchain 0, but 6"),
        (GROUPED[DRAW != CHAIN % N], {}, "rows are missing"),
        (VALUES.assign(**STAN)[DRAW != CHAIN % N], {"num_superchains": K}, "rows are missing"),
        (pd.concat([GROUPED, GROUPED]), {}, "more than one row for draw 0"),
        (GROUPED.melt(["superchain", "chain", "draw"]), {}, "pivot a long table"),
        (GROUPED.assign(chain=np.where(CHAIN == 1, np.nan, CHAIN)), {}, "no chain label in row 1"),
        (GROUPED.assign(chain__=0), {}, "'chain__' and 'chain', which differ"),
        (GROUPED.assign(note="good"), {}, "column 'note' .* 'good'"),
        (GROUPED.rename(columns={"b": "a"}), {}, "two columns named 'a'"),
        (GROUPED.drop(columns=["a", "b"]), {}, "only labels"),
        (TABLE.to_records(), {"num_superchains": 2}, "only pandas tables"),
        ([OtherTable()], {"num_superchains": 2}, "only pandas tables"),
    ],
)
def test_what_cannot_be_read_is_refused(draws, options, message):
    with pytest.raises(ValueError, match=message):
        nr.diagnose(draws, **options)


def test_a_coordinate_can_be_overruled():
    assert_same_rhat(nr.nested_rhat(FLAT, 2), oracle(DRAWS, 2))
    assert_read_right(
        FLAT.assign_coords(superchain=("chain", np.arange(K * M) % 2)), superchain_ids=CHAIN[: K * M] // M
    )


def test_the_reducer_takes_labels_only_if_they_agree_with_positions():
    reducer = nr.NestedRhatReducer(K, independent_chain_ndims=2)
    state = reducer.initialize(ARRAY[0])
    for draw in ARRAY:
        state = reducer.one_step(draw, state)
    assert_same_rhat(reducer.finalize(state), oracle(DRAWS, K))
    for draw in (ARRAY[0].T, ARRAY[0].stack(run=["chain", "superchain"]).T, TABLE[DRAW == 0], ARRAY[0].to_dataset()):
        with pytest.raises(ValueError, match="read by position"):
            reducer.one_step(draw, state)


@pytest.mark.parametrize(
    ("draw", "k", "message"),
    [
        (ARRAY[0], K, "'chain' would pass for quantities"),
        (ARRAY[0], 2, "independent_chain_ndims=2"),
        (ARRAY[0].variable, K, "independent_chain_ndims=2"),
        (ARRAY[0].rename(chain="subchain"), K, "independent_chain_ndims=2"),
        (ARRAY[0].variable.T, K, "read by position"),
        (FLAT[0], 3, "cuts across the 4 superchains"),
        (GROUPED[DRAW == 0].set_index("superchain")[["a", "b"]], 6, "cuts across the 4 superchains"),
    ],
)
def test_the_reducer_refuses_labels_that_contradict_its_settings(draw, k, message):
    reducer = nr.NestedRhatReducer(k)
    with pytest.raises(ValueError, match=message):
        reducer.initialize({"x": draw})
    with pytest.raises(ValueError, match=message):
        reducer.one_step(draw, reducer.initialize(DRAWS[0]))
