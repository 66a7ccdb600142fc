#include "cli/agent.h"

#include <dlfcn.h>

#include "agent/agent.h"
#include "agent/line.h"
#include "agent/wire.h"
#include "base/log.h"
#include "cli/client_process.h"
#include "cli/mount_link.h"

namespace hither::cli {
namespace {

namespace wire = agent::wire;

Result<HeldAgent::Parting> ask(const net::ControlLine& line, const wire::Request& request) {
  agent::Line plain(line.socket());
  wire::Reply reply;
  HITHER_TRY(plain.send(wire::bytes_of(request)));
  HITHER_TRY(plain.receive(wire::room_of(reply)));
  HeldAgent::Parting answer{.ends = reply.value != 0, .failure = std::string(reply.data_length, '\0')};
  HITHER_TRY(reply.error == 0 ? plain.receive(answer.failure) : fail(reply.error));
  return answer;
}

/// An agent that is ending still accepts, but does not answer.
Result<net::ControlLine> hold(const AgentAddress& address, std::chrono::milliseconds linger) {
  HITHER_ASSIGN(net::ControlLine line, net::ControlLine::connect(address.socket()));
  HITHER_TRY(ask(line, {.verb = wire::Verb::kStay, .offset = linger.count()}));
  return line;
}

/// The last chance for what programs have written. It goes to the journal, and so needs the server only if
/// too much is unsent.
struct LastCall final : client::Call {
  bool interrupted(bool /*any_signal*/) override { return BootClock::now() > deadline; }
  Instant deadline = BootClock::now() + std::chrono::minutes(1);
};

Result<void> serve_programs(MountService& service, const MountCommand& command, const AgentAddress& address,
                            const std::function<void()>& ready) {
  HITHER_ASSIGN(const int stop_signals, catch_stop_signals());
  HITHER_ASSIGN(const std::shared_ptr<agent::Agent> agent,
                agent::Agent::start(service.client(),
                                    {.socket = address.socket(),
                                     .state_folder = command.client.state_folder,
                                     .stage_folder = command.client.cache_folder + "/agents/" + address.token,
                                     .cache_size = command.client.cache_size,
                                     .read_only = command.fuse.read_only,
                                     .raw_ids = command.fuse.raw_ids}));
  service.replace_sync([agent](client::Call& call) { return agent->sync(call); });
  log::info("serving '{}' at {}", command.name, address.socket());
  ready();
  await_event(agent->unused_event(), stop_signals);
  service.replace_sync(nullptr);
  LastCall call;
  return agent->stop(call);
}

Result<void> serve_agent(const MountCommand& command, const client::Folders& folders,
                         const AgentAddress& address, PassphraseSource& passphrase,
                         const std::function<void()>& ready) {
  if (void* stand_down = dlsym(RTLD_DEFAULT, "hither_stand_down")) {
    reinterpret_cast<void (*)()>(stand_down)();
  }
  // An earlier agent may still be sending, and has the same sockets' names.
  HITHER_ASSIGN(const Descriptor life, await_lock(address.file(".life")));
  HITHER_TRY(serve_client(command, folders, passphrase, [&](MountService& service) {
    return serve_programs(service, command, address, ready);
  }));
  log::info("ended; the server holds everything");
  return {};
}

}  // namespace

Result<HeldAgent> HeldAgent::find_or_start(const MountCommand& command, std::chrono::milliseconds linger) {
  HITHER_ASSIGN(PassphraseSource passphrase, PassphraseSource::find(command.passphrase_file));
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, command.name));
  const AgentAddress address = AgentAddress::of(command, folders, profile);
  if (address.folder.contains(':')) {
    return fail(EINVAL, fmt::format("{} has a colon in it; set XDG_RUNTIME_DIR to a folder without one",
                                    address.folder));
  }
  HITHER_TRY(make_folders(address.folder));
  HITHER_ASSIGN(const Descriptor turn, await_lock(address.file(".turn")));
  Result<net::ControlLine> line = hold(address, linger);
  if (line && command.metrics) {
    tell("this agent was already running, and keeps the --metrics that it started with");
  }
  if (!line) {
    MountCommand complete = command;
    complete_client(complete, folders, "hither run");
    complete.fuse.source = address.as_mount_at("").source;
    const std::string log = fmt::format("{}/logs/agent-{}.log", folders.state, command.name);
    HITHER_TRY(start_client(log, command.name, passphrase, [&](const auto& ready) {
      return serve_agent(complete, folders, address, passphrase, ready);
    }));
    line = hold(address, linger);
    if (!line) {
      return fail(EIO, "the agent ended while it was starting; look in " + log);
    }
  }
  warn_of_exposure(command, folders, profile, passphrase);
  return HeldAgent(address, *std::move(line));
}

bool HeldAgent::has_ended() const { return agent::Line(line_.socket()).hung_up(); }

Result<HeldAgent::Parting> HeldAgent::leave() { return ask(line_, {.verb = wire::Verb::kLeave}); }

Result<void> run(const AgentCommand& command) {
  HITHER_ASSIGN(const HeldAgent agent, HeldAgent::find_or_start(command.mount, command.linger));
  return print(agent.address().listing() + "\n");
}

}  // namespace hither::cli
