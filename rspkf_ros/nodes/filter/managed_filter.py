"""The filter as a managed node: its lifecycle and its services."""

import json
import logging
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.inputs.frames import TF_TYPE
from rspkf_ros.fusion.outputs.output_encoder import TYPES, OutputEncoder
from rspkf_ros.fusion.state.transfer import transfer_state
from rspkf_ros.health.levels import ERROR
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.jit.footprint import shed_compiler
from rspkf_ros.model.model import Model
from rspkf_ros.nodes.clock import Clock
from rspkf_ros.nodes.connections import own_name
from rspkf_ros.nodes.dispatcher import Dispatcher
from rspkf_ros.nodes.filter import diagnostics, status_service, topic_types
from rspkf_ros.nodes.filter.bond import BEAT_PERIOD, BOND_TYPE, Bond
from rspkf_ros.nodes.filter.drop_in_services import DropInServices
from rspkf_ros.nodes.filter.model_source import find_document
from rspkf_ros.nodes.filter.output_timer import OutputTimer
from rspkf_ros.nodes.filter.publishers import Publishers
from rspkf_ros.nodes.filter.state_keeper import POLL_PERIOD, StateKeeper
from rspkf_ros.nodes.filter.subscriptions import Subscriptions, Switches
from rspkf_ros.nodes.filter.tf_watch import TfWatch
from rspkf_ros.nodes.interfaces import is_installed, message_class, schema_of
from rspkf_ros.nodes.lifetime import log_through
from rspkf_ros.nodes.parameters import ModelParameters, own_settings
from rspkf_ros.parameters.document import Problems
from rspkf_ros.parameters.foreign_keys import NODE_SETTINGS
from rspkf_ros.parameters.parameter_file import NODE_NAME

_log = logging.getLogger("rspkf")


class ManagedFilter(LifecycleNode):
    """It is compiled and warm once made. It publishes once configured, and listens once active."""

    def __init__(self, argv: list[str]) -> None:
        super().__init__(NODE_NAME)
        log_through(self)
        model = Model(find_document(argv, own_name(self)))
        own = own_settings(self, model.document.node_settings, NODE_SETTINGS)
        # ROS may not have read every file, and lets a later file win over -p.
        if isinstance(simulated := model.document.tree.get("use_sim_time"), bool):
            self.set_parameters([Parameter("use_sim_time", value=simulated)])
        self._has_tf = is_installed(TF_TYPE)
        if not self._has_tf:
            is_read = any(source.transforms for source in model.sources)
            say = (
                _log.warning if is_read or model.settings["outputs"]["tf"]["publish"] else _log.info
            )
            say("tf2_msgs is not installed, so tf is off: none is read or published.")
        self._prepare(model)
        self._outputs: Publishers | None = None
        self._inputs: Subscriptions | None = None
        self.dispatcher = dispatcher = Dispatcher(self, self._on_bug, own["lean_loop"])
        self._time = Clock(self, dispatcher)
        self._diagnostics = diagnostics.Diagnostics(self, self._estimator, self._time)
        self._tf_watch = TfWatch(self, dispatcher) if self._has_tf else None
        self._model_parameters = ModelParameters(self, self._estimator, dispatcher)
        jobs = {"reset": self._reset, "save": self._save, "status": self._status}
        for name, job in (jobs | {"diagnose": self._diagnose}).items():
            self.create_service(Trigger, f"~/{name}", partial(self._answer, job))
        self._switches = Switches(enabled=not own["disabled_at_startup"])
        self._drop_ins = DropInServices(
            self, dispatcher, self._estimator, self._switches, self._encoder.geography
        )
        self._types = topic_types.TopicTypes(self)
        dispatcher.every(topic_types.PERIOD, self._take_types)
        self._keeper: StateKeeper | None = None
        if named := model.settings["state_file"]:
            path = Path(named).expanduser().absolute()
            self._keeper = StateKeeper(path, own_name(self), model.settings["save_period"])
            dispatcher.every(POLL_PERIOD, self._keep_state)
        self._bond: Bond | None = None
        if not model.settings["autostart"] and is_installed(BOND_TYPE):
            self._bond = Bond(self, self._time)
            dispatcher.every(BEAT_PERIOD, self._bond.beat)
        for service in self.services:
            if service.srv_type is ChangeState:
                service.callback = partial(self._change_state, service.callback)
        dispatcher.every(diagnostics.PERIOD, self._report)
        if rate := model.settings["outputs"]["rate"]:
            dispatcher.every(1 / rate, OutputTimer(rate, self._time, self._tick).poll)

    def start(self) -> bool:
        """Configure and activate, unless that is left to a manager. False if it failed."""
        if not self._estimator.model.settings["autostart"]:
            _log.info("Waiting to be configured and activated, since autostart is off.")
            return True
        success = TransitionCallbackReturn.SUCCESS
        return self.trigger_configure() == success and self.trigger_activate() == success

    def save_last_state(self) -> None:
        """As the filter stops listening."""
        if self._keeper and self._outputs:
            self._keeper.save_last(self._estimator)

    def on_configure(self, _: Any) -> Any:
        return self._transition(self._configure)

    def on_activate(self, _: Any) -> Any:
        return self._transition(self._activate)

    def on_deactivate(self, _: Any) -> Any:
        return self._transition(self._deactivate)

    def on_cleanup(self, state: Any) -> Any:
        return self._transition(self._clean_up)

    on_shutdown = on_error = on_cleanup

    def _prepare(self, model: Model) -> None:
        problems = Problems(model.document)
        for source in model.sources:
            with problems.at(f"{model.written_key(source.key)}.type"):
                message_class(source.type)
        problems.check()
        model.check_fields(schema_of(model.topics.values()))  # Before the wait for the compiler.
        _log.info("Loading the model. The first start on a machine compiles it, and is slow.")
        self._build(model)

    def _build(self, model: Model) -> None:
        outputs = [type_ for type_ in TYPES.values() if type_ != TF_TYPE or self._has_tf]
        schema = schema_of([*model.topics.values(), *outputs])
        model.keep_library()
        estimator = MonitoredEstimator(model, self._has_tf)
        estimator.bind(schema)
        if self._has_tf:
            estimator.frames.bind(schema)
        estimator.outputs()
        self._estimator, self._encoder = estimator, OutputEncoder(estimator, schema)

    def _take_types(self) -> None:
        """Go on with another filter, if a kind's topic has another of that kind's types."""
        old = self._estimator
        try:
            model = self._inputs and self._types.better_model(old.model, self._inputs.feeds)
            if not (model and self._inputs and self._outputs):
                return
            self._build(model)
        except RspkfError as error:
            old.health.note("unusable_types", ERROR, f"A topic's type cannot be taken. {error}")
            return
        transfer_state(old, self._estimator)
        self._diagnostics.follow(self._estimator)
        self._model_parameters.follow(self._estimator)
        self._drop_ins.follow(self._estimator, self._encoder.geography)
        self._outputs.follow(self._estimator, self._encoder)
        self._inputs.follow(self._estimator)
        shed_compiler()

    def _change_state(self, change: Callable[..., Any], request: Any, response: Any) -> Any:
        try:
            response = change(request, response)
        except RuntimeError:  # Before Kilted, rclpy raises for a transition that is not open.
            response.success = False
        if not response.success and self._inputs and self._estimator.model.settings["autostart"]:
            _log.warning(
                "A transition was refused: the node has activated itself. "
                "Under a lifecycle manager, set autostart to false."
            )
        return response

    def _transition(self, job: Callable[[], None]) -> Any:
        try:
            self.dispatcher.call(job)
        except RspkfError as error:
            _log.error("%s", error)
            return TransitionCallbackReturn.FAILURE
        except Exception as error:  # rclpy would swallow it.
            self._on_bug(error)
            return TransitionCallbackReturn.ERROR
        return TransitionCallbackReturn.SUCCESS

    def _configure(self) -> None:
        if self._keeper:
            self._keeper.restore(self._estimator)
        self._outputs = Publishers(self, self._estimator, self._encoder)

    def _activate(self) -> None:
        assert self._outputs is not None
        self._inputs = Subscriptions(
            self.dispatcher,
            self._estimator,
            self._outputs,
            self._time,
            self._has_tf,
            self._switches,
        )
        if self._bond:
            self._bond.form()
        self._report()
        model, feeds = self._estimator.model, self._inputs.feeds
        topics = ", ".join(feeds[topic].subscription.topic_name for topic in model.topics)
        _log.info("Ready: %d states, listening to %s.", len(model.states), topics)

    def _deactivate(self) -> None:
        if self._inputs:
            self._inputs.close()
        self._inputs = None
        if self._bond:
            self._bond.release()
        self.save_last_state()

    def _clean_up(self) -> None:
        self._deactivate()
        if self._outputs:
            self._outputs.close()
        self._outputs = None
        self._estimator.reset()

    def _report(self) -> None:
        feeds, rival = self._inputs.feeds if self._inputs else None, ""
        if feeds and self._tf_watch:
            rival = self._tf_watch.rival(self._encoder, self._estimator.frames.world)
        self._diagnostics.report(feeds, self._switches.notice, rival)

    def _tick(self, now: int) -> bool:
        return bool(self._inputs and self._outputs and self._outputs.tick(now))

    def _keep_state(self) -> None:
        if self._keeper and self._inputs:
            self._keeper.poll(self._estimator)

    def _answer(self, job: Callable[[], str], _: Any, response: Any) -> Any:
        try:
            response.message, response.success = self.dispatcher.call(job), True
        except RspkfError as error:
            response.message = str(error)
        except Exception as error:
            response.message = self._on_bug(error)
        return response

    def _reset(self) -> str:
        self._estimator.reset()
        return "The filter is back at its prior."

    def _save(self) -> str:
        if self._keeper is None:
            raise RspkfError("There is nowhere to save to. Set state_file in the model.")
        if self._outputs is None:  # The prior would replace a state that was never restored.
            raise RspkfError("There is no state to save. Configure the node first.")
        self._keeper.save_now(self._estimator, is_active=self._inputs is not None)
        return f"Saved the state to {self._keeper.path}."

    def _status(self) -> str:
        if not (self._inputs and self._outputs):
            raise RspkfError("The filter is not active. Configure and activate it.")
        parts = (self._estimator, self._inputs, self._outputs, self._time)
        return json.dumps(status_service.describe(self, *parts))

    def _diagnose(self) -> str:
        if not self._inputs:
            raise RspkfError("The filter is not active. Configure and activate it.")
        return json.dumps(self._diagnostics.diagnose(self._inputs.feeds))

    def _on_bug(self, error: Exception) -> str:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}:{place.lineno}"
        text = f"A callback failed with {error!r} at {where}. The node goes on. Please report it."
        self._estimator.health.note("failed_callbacks", ERROR, text)
        return text
