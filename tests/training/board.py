"""What TensorBoard's own back end makes of a folder."""

from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups


def hparams_table(logdir):
    """The HParams tab: for each run's name, its keys and its figures."""
    runs = EventMultiplexer().AddRunsFromDirectory(str(logdir)).Reload()
    provider = MultiplexerDataProvider(runs, str(logdir))
    context = backend_context.Context(TBContext(data_provider=provider))
    request = api_pb2.ListSessionGroupsRequest(
        allowed_statuses=api_pb2.Status.values(), slice_size=100
    )
    groups = list_session_groups.Handler(RequestContext(), context, "", request).run()
    return {
        group.name: {key: getattr(v, v.WhichOneof("kind")) for key, v in group.hparams.items()}
        | {figure.name.tag: figure.value for figure in group.metric_values}
        for group in groups.session_groups
    }
