// What each command does in an attempt. See docs/protocol/commands.md.

#include <fmt/core.h>
#include <sys/stat.h>

#include "fs/inode_numbers.h"
#include "fs/rules.h"
#include "server/chunked/coordinator.h"
#include "server/chunked/cursor.h"
#include "server/chunked/publisher.h"
#include "server/chunked/quota_setter.h"
#include "server/chunked/receipts.h"
#include "server/chunked/restorer.h"
#include "server/chunked/snapshots.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

using Command = proto::Command;

template <typename Message>
Result<void> store(Result<Message> result, Message* field) {
  HITHER_ASSIGN(*field, std::move(result));
  return {};
}

/// Nothing if no rule can tell one part of the copy from another.
std::optional<CloneGuard::Plan> guard_for(Places& places, const Places::Name& name, kv::Version present) {
  Reach* reach = places.reach_at(0);
  if (reach == nullptr || !reach->policy().depends_on_paths()) {
    return std::nullopt;
  }
  const fs::Clearance above = reach->clearance(name.directory.inode).value_or(fs::Clearance());
  return CloneGuard::Plan{reach->scope(), present, reach->policy().below(above, name.name, true)};
}

bool shows_all_below(Reach& reach, std::uint64_t directory) {
  const std::optional<fs::Clearance> clearance = reach.clearance(InodeId{directory});
  return !clearance || !reach.policy().may_hide(*clearance);
}

/// The client says where a comparison goes on, and its pages name directories that are yet to be judged.
Result<void> check_comparable(Places& places, const Comparer::Plan& plan) {
  proto::Unvisited unvisited;
  if (places.reach_at(0) == nullptr || !unvisited.ParseFromString(plan.after)) {
    return {};
  }
  proto::Unvisited::Directory& top = *unvisited.add_directories();
  top.set_before(raw(plan.folder));
  top.set_after(raw(plan.folder));
  for (const proto::Unvisited::Directory& one : unvisited.directories()) {
    if (!shows_all_below(*places.reach_at(plan.before), one.before()) ||
        !shows_all_below(*places.reach_at(plan.now), one.after())) {
      return fail(EACCES,
                  "the server may keep some of that folder from this client; compare it with its copy in "
                  ".snapshots by 'diff -r'");
    }
  }
  return {};
}

}  // namespace

Result<void> Coordinator::carry_out(Attempt& attempt) {
  const Command& command = attempt.errand.command;
  switch (command.kind_case()) {
    case Command::KIND_NOT_SET:
      return fail(ENOSYS, "this server does not know that command; upgrade it");
    case Command::kFlush:
      return {};
    case Command::kDescribe:
      return store(describe(attempt.places, command.place(), command.describe()),
                   attempt.outcome.mutable_description());
    case Command::kPublish: {
      Editor editor(tree_, attempt.volume, attempt.now, attempt.places.reach_at(0));
      return store(publish(attempt.places, editor, index_, command.place(), command.publish()),
                   attempt.outcome.mutable_description());
    }
    case Command::kCloneFrom:
      return clone(attempt);
    case Command::kWatch:
      return start_watch(attempt);
    case Command::kGetQuotas:
      return get_quotas(attempt);
    default: {
      HITHER_ASSIGN(const InodeId folder, attempt.places.find_folder(command.place()));
      HITHER_TRY(changes_volume(command) ? attempt.places.check_writable(folder) : Result<void>());
      return carry_out_on_folder(attempt, folder);
    }
  }
}

Result<void> Coordinator::get_quotas(Attempt& attempt) {
  Places& places = attempt.places;
  proto::Place place = attempt.errand.command.place();
  // A mount asks at the directory that has the quota, which may lie above its own.
  if (place.inode() > raw(kRootInode) && place.version() == 0 &&
      !places.shows({.inode = InodeId{place.inode()}})) {
    place.Clear();
  }
  HITHER_ASSIGN(const Spot spot, places.find(place));
  list_quotas(tree_, spot.version == 0 ? spot.inode : places.top(), *attempt.outcome.mutable_quotas());
  const std::string top = tree_.path_of(places.top());
  for (proto::FolderQuota& listed : *attempt.outcome.mutable_quotas()) {
    listed.set_path(listed.path().starts_with(top + "/") ? listed.path().substr(top.size()) : "/");
  }
  return {};
}

Result<void> Coordinator::carry_out_on_folder(Attempt& attempt, InodeId folder) {
  const Command& command = attempt.errand.command;
  switch (command.kind_case()) {
    case Command::kCreateSnapshot:
      return store(
          create_snapshot(tree_, records_.next_version(), folder, command.create_snapshot(), attempt.now),
          attempt.outcome.add_snapshots());
    case Command::kDeleteSnapshot:
      HITHER_TRY(find_snapshot(tree_, folder, command.delete_snapshot()));
      tree_.set_snapshot(folder, command.delete_snapshot(), std::nullopt);
      return {};
    case Command::kRestoreSnapshot:
      return restore_snapshot(attempt, folder);
    case Command::kCompare:
      return start_comparison(attempt, folder);
    case Command::kSetQuota:
      // Every budget was reckoned from the old limits.
      note_budgets_under(kVolumeQuota, attempt.blocked);
      if (attempt.blocked.empty()) {
        HITHER_TRY(set_quota(tree_, folder, command.set_quota()));
        list_quotas(tree_, folder, *attempt.outcome.mutable_quotas());
      }
      return {};
    default:
      for (FolderSnapshot& one : list_snapshots(records_, folder)) {
        *attempt.outcome.add_snapshots() = std::move(one.snapshot);
      }
      return {};
  }
}

Result<void> Coordinator::restore_snapshot(Attempt& attempt, InodeId folder) {
  HITHER_ASSIGN(const kv::Version version,
                find_snapshot(tree_, folder, attempt.errand.command.restore_snapshot()));
  Editor editor(tree_, attempt.volume, attempt.now, attempt.places.reach_at(0));
  HITHER_ASSIGN(const std::uint64_t names, restore({attempt.places.tree_at(version), tree_}, editor, folder,
                                                   attempt.places.reach_at(version)));
  attempt.outcome.mutable_amount()->set_inodes(names);
  return {};
}

Result<void> Coordinator::start_comparison(Attempt& attempt, InodeId folder) {
  if (attempt.errand.comparer) {
    return store(attempt.errand.comparer->page(), attempt.outcome.mutable_comparison());
  }
  const proto::Compare& request = attempt.errand.command.compare();
  HITHER_ASSIGN(const kv::Version before, find_snapshot(tree_, folder, request.snapshot()));
  const kv::Version now = request.version() == 0 ? records_.version() : request.version();
  HITHER_TRY(check_kept(now));
  const Comparer::Plan plan{folder, before, now, request.after()};
  HITHER_TRY(check_comparable(attempt.places, plan));
  attempt.comparer = std::make_shared<Comparer>(metadata_, chunks_, plan);
  return {};
}

Result<void> Coordinator::clone(Attempt& attempt) {
  const proto::Place& place = attempt.errand.command.place();
  HITHER_ASSIGN(const Places::Name name, attempt.places.find_name(place));
  const InodeId directory = name.directory.inode;
  if (tree_.child(directory, name.name)) {
    return fail(EEXIST, fmt::format("{}/{} already exists; choose another name", tree_.path_of(directory),
                                    printable(name.name)));
  }
  const QuotaId quota = fs::quota_inside(directory, attempt.places.record_at(name.directory));
  const std::shared_ptr<Cloner>& built = attempt.errand.cloner;
  const auto is_guarded = [&] {
    const auto now = guard_for(attempt.places, name, 0);
    const auto& then = built->plan().guard;
    return !now || (then && then->top == now->top && *then->scope.policy == *now->scope.policy);
  };
  if (!built || built->plan().quota != quota || !is_guarded()) {
    return start_clone(attempt, name, quota);
  }
  Editor editor(tree_, attempt.volume, attempt.now, attempt.places.reach_at(0));
  HITHER_TRY(built->attach(tree_, editor, directory, name.name));
  records_.erase(keys::staged_range(built->plan().range), Records::Past::kKeep);
  *attempt.outcome.mutable_amount() = built->amount().message();
  return store(describe(attempt.places, place, {}), attempt.outcome.mutable_description());
}

Result<void> Coordinator::start_clone(Attempt& attempt, const Places::Name& name, QuotaId quota) {
  HITHER_ASSIGN(Spot source, attempt.places.find(attempt.errand.command.clone_from(), false));
  if (fs::is_shelf(source.inode)) {
    return fail(EINVAL, "that is the list of snapshots; name one of them");
  }
  if (source.version == 0 && S_ISDIR(attempt.places.record_at(source).mode()) &&
      tree_.is_within(name.directory.inode, source.inode)) {
    return fail(EINVAL, fmt::format("{} cannot be cloned into itself; choose a place outside it",
                                    attempt.places.path_of(source)));
  }
  source.version = source.version == 0 ? records_.version() : source.version;
  HITHER_ASSIGN(const std::uint64_t range, take_inode_range(attempt.volume));
  records_.put_bytes(keys::staged_range(range), {}, Records::Past::kKeep);
  attempt.cloner = std::make_shared<Cloner>(
      metadata_, chunks_,
      Cloner::Plan{source, range, quota, attempt.now, guard_for(attempt.places, name, records_.version())});
  return {};
}

Result<void> Coordinator::start_watch(Attempt& attempt) {
  const Command& command = attempt.errand.command;
  if (command.watch().window() != 0) {
    return fail(EINVAL, "that request for events is too long");
  }
  const bool resumes = !command.watch().cursor().empty();
  Cursor cursor{.history_id = volume_.history_id(), .version = records_.next_version()};
  if (resumes) {
    HITHER_ASSIGN(cursor, Cursor::parse(command.watch().cursor()));
    if (cursor.history_id != volume_.history_id() || cursor.version <= volume_.events_expired() ||
        cursor.version > records_.next_version()) {
      return cursor_has_expired();
    }
  }
  if (Reach* reach = attempt.places.reach_at(0); resumes && reach != nullptr && reach->hides(cursor.folder)) {
    return fs::check_writable(fs::Access::kNone);
  }
  proto::Events& events = *attempt.outcome.mutable_events();
  if (resumes && tree_.inode(cursor.folder) == nullptr) {
    // Its removal is still to be told, unless that came before the cursor.
    events.set_ended(!records_.get<proto::Inode>(keys::inode(cursor.folder),
                                                 std::max(cursor.version - 1, volume_.horizon())));
  } else if (!resumes || command.has_place()) {
    HITHER_ASSIGN(const InodeId folder, attempt.places.find_folder(command.place()));
    if (resumes && folder != cursor.folder) {
      return fail(EINVAL,
                  fmt::format("that cursor is from a watch of {}; watch that folder, or leave the cursor out",
                              attempt.places.path_of({.inode = cursor.folder})));
    }
    cursor.folder = folder;
  }
  events.set_cursor(cursor.text());
  events.set_folder(raw(cursor.folder));
  return {};
}

}  // namespace hither::server
