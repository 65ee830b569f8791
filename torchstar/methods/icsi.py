"""A surface and beams for each channel, designed on estimates of every element's channel."""

from dataclasses import replace

from torchstar.draws.draws import Draws
from torchstar.draws.element_estimates import ElementEstimator, dft_patterns, sub_phases
from torchstar.limits import require_memory
from torchstar.methods.known import maximise_rates
from torchstar.precoders.sinr import SinrParameters
from torchstar.problem.design import Design
from torchstar.problem.instances import KnownChannels
from torchstar.problem.parts import OPTIMIZERS
from torchstar.problem.problem import Problem
from torchstar.search.run import rebased


def _estimated(problem: Problem) -> Draws:
    source, sounding = problem.training, problem.sounding
    assert sounding is not None
    columns = source.antennas * source.subcarriers + source.elements
    size = 100 * source.columns * source.elements * columns
    require_memory(size, "icsi: one draw's per-element channels", "leave it out", source.device)
    problem.monitor.ran("LMMSE estimates of every element's channel, from DFT patterns")
    new = ElementEstimator(source, sounding, problem.options.seed)
    received = problem.received_pilots(dft_patterns(source))
    shape = (*received.shape[:2], source.subcarriers, *received.shape[-2:])
    return problem.memo.setdefault("element estimator", new).estimated(received.view(shape))


def icsi(problem: Problem) -> Design:
    """The training draws give the priors and the start. Exact estimates cost the same pilots."""
    source, options = problem.training, problem.options
    instances = problem.instances
    known = instances.known if isinstance(instances, KnownChannels) else _estimated(problem)
    problem = replace(problem, instances=KnownChannels(source, known=known))
    if options.tolerance is None:
        looser = OPTIMIZERS[options.optimizer].tolerance_on_estimates
        problem = problem.with_options(tolerance=looser)
    run = maximise_rates(problem)
    best = problem.metric.scheme.precode(known.channels(run.surface), SinrParameters.of(source))
    run.trace[..., 0] = rebased(run.trace[..., 0], best.rate.mean(-1).double())
    beams = best.precoders * (best.powers / source.power).sqrt().unsqueeze(-2)
    return Design(run, beams=beams, patterns=sub_phases(source))
