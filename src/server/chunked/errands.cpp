// The coordinator's queue of commands: their waits, attempts and jobs.

#include <algorithm>

#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/chunked/command_notes.h"
#include "server/chunked/coordinator.h"
#include "server/chunked/receipts.h"
#include "server/sessions/request_times.h"

namespace hither::server {
namespace {

constexpr std::size_t kMostErrandsOfConnection = 1024;
constexpr std::size_t kMostErrandBytesOfConnection = 64 * kMiB;

/// What `df` asks, which must not disturb a writer.
bool is_glance(const Errand& errand) {
  return errand.command.has_get_quotas() && errand.command.place().path().empty() && errand.asker;
}

bool is_about_room(const proto::Command& command) {
  return command.has_publish() || command.has_clone_from() || command.has_restore_snapshot() ||
         command.has_get_quotas();
}

/// Whether it is about more than the inodes that it reads on the coordinator's thread.
bool must_flush(const Errand& errand) {
  const proto::Command& command = errand.command;
  return command.has_create_snapshot() || command.has_restore_snapshot() || command.has_clone_from() ||
         command.has_flush() || (command.has_compare() && command.compare().version() == 0) ||
         (command.has_watch() && command.watch().cursor().empty()) ||
         (command.has_get_quotas() && !is_glance(errand));
}

/// A job reads the last commit, and a watch starts after it.
bool starts_from_commit(const proto::Command& command) {
  return command.has_clone_from() || command.has_compare() || command.has_watch();
}

}  // namespace

Result<void> Coordinator::accept_command(const Link& link, const net::Frame& frame) {
  HITHER_ASSIGN(auto command, net::parse<proto::Command>(frame));
  if (command.has_set_quota()) {
    return fail(EPERM, "only the operator may set a quota; run 'hither quota set' on the server");
  }
  if (changes_volume(command) && link->peer().read_only) {
    const Error refusal{EROFS, "this client may only read"};
    note_denial(audit_of(link->peer()), "deny.command", {}, refusal);
    return fail(refusal);
  }
  confine_request_id(command, link->peer());
  std::size_t count = 0;
  std::size_t bytes = frame.message.size();
  for (const Errand& earlier : errands_) {
    count += earlier.owner == link.get() ? 1 : 0;
    bytes += earlier.owner == link.get() ? earlier.bytes : 0;
  }
  if (count >= kMostErrandsOfConnection || bytes > kMostErrandBytesOfConnection) {
    return fail(ENOBUFS, "this connection has too many commands under way");
  }
  const auto reply = [link, header = net::make_reply(frame),
                      timer = std::make_shared<metrics::Timer>(request_time(frame.verb))](
                         const Result<proto::Outcome>& outcome) {
    if (!outcome && outcome.error().code == object::kUnavailable) {
      link->close();  // The client dials again and repeats the command.
      return;
    }
    link->send(outcome ? net::make_reply(header, *outcome) : net::make_failure(header, outcome.error()));
  };
  add_errand({.command = std::move(command),
              .owner = link.get(),
              .answer = reply,
              .bytes = frame.message.size(),
              .asker = asker_on(link)});
  return {};
}

void Coordinator::run(proto::Command command, const void* owner, Errand::Answer answer) {
  add_errand({.command = std::move(command), .owner = owner, .answer = std::move(answer)});
}

void Coordinator::add_errand(Errand errand) {
  errand.must_flush = must_flush(errand);
  errands_.push_back(std::move(errand));
}

/// An attempt can close a connection, so its errands leave the queue only in serve_errands().
void Coordinator::cancel(const void* owner) {
  for (Errand& errand : errands_) {
    errand.cancelled |= errand.owner == owner;
  }
}

void Coordinator::serve_errands(bool granting, Needs& awaited) {
  for (auto errand = errands_.begin(); errand != errands_.end();) {
    const bool is_due = errand->stage == Errand::Stage::kAttempt && (granting || is_glance(*errand));
    if (errand->cancelled || (is_due && try_errand(*errand))) {
      errand = errands_.erase(errand);
    } else {
      add_needs(awaited, errand++->needs);
    }
  }
}

/// True once it has been answered.
bool Coordinator::try_errand(Errand& errand) {
  if (auto repeat = find_receipt(records_, errand.command); !repeat || *repeat) {
    answer(errand,
           repeat ? Result<proto::Outcome>(repeat->value_or(proto::Outcome())) : fail(repeat.error()));
    return true;
  }
  while ((!errand.must_flush || has_passed(errand.barrier, is_about_room(errand.command))) &&
         clear_way(nullptr, errand.needs, {})) {
    if (starts_from_commit(errand.command) && !commit_group()) {
      return false;
    }
    Places places = make_places();
    Attempt attempt{.errand = errand, .places = places, .volume = volume_, .now = time_now()};
    const Result<void> done = run_attempt(attempt);
    const bool changes = changes_volume(errand.command);
    if (const bool is_news = !done || changes; options_.audit && is_news) {
      tree_.stop_observing();
      errand.path = path_in_volume(places, errand.command.place());
    }
    if (done && attempt.blocked.empty()) {
      return keep_attempt(errand, attempt);
    }
    changes ? tree_.undo_attempt() : tree_.keep_attempt();
    if (!attempt.blocked.empty()) {
      metrics::server().commit_retries.add(static_cast<std::uint64_t>(changes));
      add_needs(errand.needs, attempt.blocked);
    } else if (done.error().code == EDQUOT && !errand.must_flush) {
      errand.must_flush = true;  // Others may have freed the room.
    } else {
      answer(errand, fail(done.error()));
      return true;
    }
  }
  return false;
}

/// Leaves the tree's attempt open.
Result<void> Coordinator::run_attempt(Attempt& attempt) {
  const auto observe = [this, &attempt](InodeId inode, bool changed) {
    const LeaseMode mode = changed ? proto::LEASE_EXCLUSIVE : proto::LEASE_SHARED;
    if (std::ranges::any_of(leases_.holders(inode),
                            [&](const auto& holder) { return holder.mode > compatible_with(mode); })) {
      add_needs(attempt.blocked, {{inode, mode}});
    }
  };
  tree_.begin_attempt(attempt.now, is_glance(attempt.errand) ? Tree::Observer() : observe);
  if (attempt.errand.asker) {
    HITHER_ASSIGN(const Scope scope, scope_of(*attempt.errand.asker));
    attempt.places.confine(scope);
  }
  Result<void> done = carry_out(attempt);
  HITHER_TRY(attempt.places.health());
  if (!done || attempt.errand.command.has_set_quota()) {
    return done;
  }
  const std::vector<QuotaId> overdrawn = overdrawn_quotas();
  for (const QuotaId quota : overdrawn) {
    note_budgets_under(quota, attempt.blocked);
  }
  return overdrawn.empty() ? Result<void>() : past_quota(overdrawn.front());
}

/// False if the command goes on in a job.
bool Coordinator::keep_attempt(Errand& errand, Attempt& attempt) {
  tree_.keep_attempt();
  if (attempt.volume.next_inode_range() != volume_.next_inode_range() ||
      attempt.volume.next_server_inode() != volume_.next_server_inode()) {
    volume_ = attempt.volume;
    save_volume();
  }
  if (attempt.cloner || attempt.comparer) {
    errand.cloner = std::move(attempt.cloner);
    errand.comparer = std::move(attempt.comparer);
    errand.stage = Errand::Stage::kJobIsDue;
    errand.needs.clear();
    return false;
  }
  const proto::Command& command = errand.command;
  if (errand.barrier) {
    errand.barrier->name_unreachable(attempt.places.top() != kRootInode,
                                     *attempt.outcome.mutable_unreachable());
  }
  add_receipt(records_, command, attempt.outcome, attempt.now);
  for (const proto::Publication& item : command.publish().items()) {
    for (const proto::Extent& extent : item.extents()) {
      chunks_.notes().expect_no_more(extent.chunk());
    }
  }
  for (auto& [id, session] : sessions_) {
    if (command.has_set_quota() && session.must_recover) {
      session.record.set_quotas_changed(true);
      save(session);
    }
  }
  if (command.has_create_snapshot() || command.has_delete_snapshot()) {
    snapshot_versions_.reset();
    std::ignore = commit_group();  // A snapshot is of this very commit. A failure sticks, and ends the group.
  }
  answer(errand, std::move(attempt.outcome));
  return true;
}

void Coordinator::answer(const Errand& errand, Result<proto::Outcome> outcome) {
  if (!outcome && outcome.error().code == EDQUOT) {
    metrics::server().quota_refusals.add();
  }
  note_command(errand, outcome);
  answers_.emplace_back(errand.answer, std::move(outcome));
}

void Coordinator::note_command(const Errand& errand, const Result<proto::Outcome>& outcome) {
  const bool is_denied = !outcome && (outcome.error().code == EACCES || outcome.error().code == EROFS);
  const bool is_change = outcome && changes_volume(errand.command) && !outcome->repeated();
  if (!is_denied && !is_change) {
    return;
  }
  const audit::Recorder audit = errand.asker ? audit_of(errand.asker->peer) : options_.audit;
  if (is_denied) {
    note_denial(audit, "deny.command", errand.path, outcome.error());
    return;
  }
  if (audit) {
    audits_.emplace_back(
        [audit, command = errand.command, path = errand.path] { record(audit, command, path); });
  }
  for (const proto::Publication& item : errand.command.publish().items()) {
    metrics::server().bytes_written.add(item.size());
  }
}

std::shared_ptr<Job> Coordinator::take_job() {
  const auto errand = std::ranges::find(errands_, Errand::Stage::kJobIsDue, &Errand::stage);
  if (errand == errands_.end()) {
    return nullptr;
  }
  errand->stage = Errand::Stage::kJobIsRunning;
  errands_.splice(errands_.end(), errands_, errand);  // Jobs take turns.
  return errand->job();
}

void Coordinator::finish_job(const std::shared_ptr<Job>& job) {
  const auto errand = std::ranges::find(errands_, job, &Errand::job);
  if (errand == errands_.end() || errand->cancelled) {
    return;
  }
  errand->stage = Errand::Stage::kAttempt;
  if (!errand->cloner) {
    return;
  }
  Result<void> staged;
  for (const QuotaId quota : tree_.quotas().chain(errand->cloner->plan().quota)) {
    if (staged && !errand->cloner->amount().fits_in(tree_.quotas().room(quota))) {
      staged = past_quota(quota);
    }
  }
  if (staged = staged ? errand->cloner->stage(records_, index_) : staged; !staged) {
    answer(*errand, fail(staged.error()));
    errands_.erase(errand);
  } else if (!errand->cloner->is_complete()) {
    errand->stage = Errand::Stage::kJobIsDue;
  }
}

bool Coordinator::is_staging(std::uint64_t range) const {
  return std::ranges::any_of(
      errands_, [&](const Errand& errand) { return errand.cloner && errand.cloner->plan().range == range; });
}

}  // namespace hither::server
