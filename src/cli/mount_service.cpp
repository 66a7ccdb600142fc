#include "cli/mount_service.h"

#include <fmt/core.h>

#include <future>

#include "cli/mount_link.h"
#include "cli/mount_metrics.h"
#include "cli/status_text.h"
#include "client/calls.h"
#include "client/warm.h"

namespace hither::cli {
namespace {

constexpr std::chrono::milliseconds kReportInterval{200};
constexpr std::chrono::seconds kRequestPatience{30};

/// Runs a call of the client on another thread, and interrupts it once `go_on` has returned false. The
/// client may hold its lock when it asks about an interruption, so `go_on` cannot run there.
Result<void> supervise(const std::function<Result<void>(client::Call&)>& work,
                       const std::function<bool()>& go_on) {
  struct Stoppable final : client::Call {
    bool interrupted(bool /*any_signal*/) override { return stopped; }
    std::atomic<bool> stopped = false;
  } call;
  std::future<Result<void>> result = std::async(std::launch::async, work, std::ref(call));
  while (!call.stopped && result.wait_for(kReportInterval) != std::future_status::ready) {
    call.stopped = !go_on();
  }
  return result.get();
}

void copy_status(const client::Status& status, proto::MountReport& report) {
  report.set_connected(status.connected);
  report.set_problem(status.problem);
  report.set_unsent_changes(status.unsent_changes);
  report.set_unsent_bytes(status.unsent_bytes);
  report.mutable_conflicts()->Assign(status.conflicts.begin(), status.conflicts.end());
  report.set_round_trip_us(status.round_trip.count());
  report.set_leases(status.leases);
  report.set_server_waits(status.server_waits);
  report.set_recalls(status.recalls);
  report.set_batches(status.batches);
  report.set_chunk_bytes_sent(status.chunk_bytes_sent);
  report.set_chunk_bytes_fetched(status.chunk_bytes_fetched);
  report.set_ended(status.ended);
  proto::SpaceReport& space = *report.mutable_space();
  space.set_live_bytes(status.live_bytes);
  space.set_stored_bytes(status.stored_bytes);
  space.set_history_bytes(status.history_bytes);
  space.set_retention_s(status.retention.count());
  space.set_earliest_s(status.earliest_s);
  space.set_squeezed(status.squeezed);
}

proto::MountReport concluded(proto::MountReport report, const Result<void>& outcome) {
  report.set_done(true);
  if (!outcome) {
    report.mutable_failure()->set_code(outcome.error().code);
    report.mutable_failure()->set_message(outcome.error().describe());
  }
  return report;
}

/// False if the caller has hung up.
bool send(net::ControlLine& line, const proto::MountReport& report) {
  return line.send(report.SerializeAsString()).has_value();
}

/// With everything sent, only the session is left open, and the next mount ends it.
Result<void> outcome_of_giving_up(const proto::MountReport& report) {
  if (is_all_sent(report)) {
    return {};
  }
  return fail(
      ETIMEDOUT,
      fmt::format("unmounted with {} unsent{}; that work is kept on this machine, and the next "
                  "'hither mount' of this volume {} it",
                  describe_unsent(report), report.connected() ? "" : ", because " + describe_trouble(report),
                  report.ended() ? "tries to send" : "sends"));
}

}  // namespace

Result<void> MountService::connect(const net::Dial& dial, const client::Options& options) {
  // A later join can move the server under a running mount.
  const auto dial_and_note_address = [this, dial] {
    auto connection = dial();
    if (connection) {
      const std::scoped_lock lock(mutex_);
      latest_.set_server((*connection)->peer().address);
      latest_.set_transport((*connection)->peer().carrier);
    }
    return connection;
  };
  HITHER_ASSIGN(client_, client::Client::connect(dial_and_note_address, options));
  return {};
}

void MountService::replace_sync(Work sync) {
  const std::scoped_lock lock(mutex_);
  sync_ = std::move(sync);
}

void MountService::serve(net::ControlLine& line) {
  const Result<std::string> bytes = line.receive(kRequestPatience);
  proto::MountRequest request;
  if (!bytes || !request.ParseFromString(*bytes)) {
    return;
  }
  if (request.kind() == proto::MountRequest::STATUS) {
    serve_status(line);
  } else if (request.kind() == proto::MountRequest::ACTIVITY) {
    proto::MountReport now = report();
    *now.mutable_activity() = report_activity(BootClock::now() - started_);
    send(line, concluded(now, {}));
  } else if (request.kind() == proto::MountRequest::SYNC) {
    serve_sync(line);
  } else if (request.kind() == proto::MountRequest::WARM) {
    serve_warm(line, InodeId{request.inode()});
  } else if (request.kind() == proto::MountRequest::LOCATE) {
    serve_locate(line, InodeId{request.inode()});
  } else if (request.kind() == proto::MountRequest::AWAIT_END) {
    impatient_callers_ += request.impatient() ? 1 : 0;
    follow_to_end(line);
    impatient_callers_ -= request.impatient() ? 1 : 0;
  } else {
    send(line,
         concluded({}, fail(ENOSYS, "the mount is too old for this request; unmount and mount it again")));
  }
}

void MountService::serve_status(net::ControlLine& line) {
  const auto hear_from_server = [this](client::Call&) {
    std::ignore = client_->fresh_status();
    return Result<void>();
  };
  attend(hear_from_server, [](const proto::MountReport&) { return true; });
  send(line, concluded(report(), {}));
}

void MountService::serve_sync(net::ControlLine& line) {
  const auto sync = [this](client::Call& call) -> Result<void> {
    std::unique_lock lock(mutex_);
    const Work replaced = sync_;
    lock.unlock();
    return replaced ? replaced(call) : client_->sync(call);
  };
  const auto synced = attend(sync, [&line](const proto::MountReport& now) { return send(line, now); });
  if (synced) {
    send(line, concluded(report(), *synced));
  } else {
    follow_to_end(line);
  }
}

void MountService::serve_warm(net::ControlLine& line, InodeId top) {
  std::mutex progress_mutex;
  client::Warmed progress;
  const auto note = [&](const client::Warmed& warmed) {
    const std::scoped_lock lock(progress_mutex);
    progress = warmed;
  };
  const auto with_progress = [&](proto::MountReport now) {
    const std::scoped_lock lock(progress_mutex);
    now.mutable_warmed()->set_files(progress.files);
    now.mutable_warmed()->set_bytes(progress.bytes);
    now.mutable_warmed()->set_cache_full(progress.cache_full);
    return now;
  };
  const auto outcome = attend(
      [&](client::Call& call) -> Result<void> {
        HITHER_ASSIGN(const client::Warmed warmed, client::warm(client_->core(), call, top, note));
        note(warmed);
        return {};
      },
      [&](const proto::MountReport& now) { return send(line, with_progress(now)); });
  send(line,
       concluded(with_progress(report()),
                 outcome.value_or(fail(EINTR, "it was unmounted meanwhile; mount it and warm it again"))));
}

void MountService::serve_locate(net::ControlLine& line, InodeId inode) {
  client::Location location;
  const auto outcome = attend(
      [&](client::Call& call) -> Result<void> {
        HITHER_ASSIGN(location, client::locate(client_->core(), call, inode));
        return {};
      },
      [&line](const proto::MountReport& now) { return send(line, now); });
  proto::MountReport last = report();
  *last.mutable_located() = whereabouts_;
  last.mutable_located()->set_inode(location.inode);
  last.mutable_located()->set_version(location.version);
  send(line,
       concluded(last, outcome.value_or(fail(EINTR, "it was unmounted meanwhile; mount it and try again"))));
}

std::optional<Result<void>> MountService::attend(const std::function<Result<void>(client::Call&)>& work,
                                                 const std::function<bool(const proto::MountReport&)>& show) {
  std::unique_lock lock(mutex_);
  if (latest_.ending()) {
    return std::nullopt;
  }
  ++running_calls_;
  lock.unlock();
  Result<void> outcome = supervise(work, [&] {
    const proto::MountReport now = report();
    return !now.ending() && !now.ended() && show(now);
  });
  if (const proto::MountReport now = report(); now.ended()) {
    outcome = fail(ENOTCONN, now.problem());
  }
  lock.lock();
  --running_calls_;
  changed_.notify_all();
  const bool overtaken_by_end = latest_.ending() && !outcome && outcome.error().code == EINTR;
  return overtaken_by_end ? std::nullopt : std::optional(outcome);
}

void MountService::follow_to_end(net::ControlLine& line) {
  for (proto::MountReport now = report(); send(line, now) && !now.done(); now = report()) {
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, kReportInterval, [this] { return latest_.done(); });
  }
}

Result<void> MountService::end(const std::function<bool()>& told_to_stop) {
  std::unique_lock lock(mutex_);
  latest_.set_ending(true);
  changed_.wait(lock, [this] { return running_calls_ == 0; });
  lock.unlock();

  Outage outage;
  Result<void> closed = supervise([this](client::Call& call) { return client_->close(call); },
                                  [&] {
                                    const proto::MountReport now = report();
                                    const bool connected = now.connected();
                                    return !now.ended() && outage.note(connected) < kOutagePatience &&
                                           !told_to_stop() && (connected || impatient_callers_ == 0);
                                  });
  const proto::MountReport last = report();
  if (!closed && (closed.error().code == EINTR || last.ended())) {
    closed = outcome_of_giving_up(last);
  }

  // The client goes first, so that a mount started on hearing the outcome can adopt the journal.
  lock.lock();
  std::unique_ptr<client::Client> ended = std::move(client_);
  lock.unlock();
  ended.reset();
  lock.lock();
  latest_ = concluded(last, closed);
  changed_.notify_all();
  return closed;
}

proto::MountReport MountService::report() {
  const std::scoped_lock lock(mutex_);
  if (client_) {
    copy_status(client_->status(), latest_);
  }
  return latest_;
}

}  // namespace hither::cli
