#include "server/chunked/history_reconciler.h"

#include <sys/stat.h>

#include <ranges>

#include "fs/rules.h"
#include "server/sessions/keys.h"

namespace hither::server {

/// A quota may have come between a link and its file. Refusing the link would lose the file with its first
/// name.
Result<void> HistoryReconciler::apply_as_made(const proto::Operation& operation) {
  Result<void> applied = tree_.apply(session_, operation);
  if (applied || applied.error().code != EXDEV || !operation.has_link()) {
    return applied;
  }
  const InodeId file{operation.link().inode()};
  const InodeId directory{operation.link().parent()};
  const std::uint64_t quota = tree_.inode(file)->quota();
  tree_.edit(file).set_quota(raw(fs::quota_inside(directory, *tree_.inode(directory))));
  applied = tree_.apply(session_, operation);
  tree_.edit(file).set_quota(quota);
  return applied;
}

InodeId HistoryReconciler::shelter_for(InodeId directory) {
  constexpr std::size_t kDeepest = 2048;
  std::vector<proto::Inode> missing;
  InodeId place = directory;
  while (!takes_names(place)) {
    const bool is_wanted =
        keeps_paths_ && missing.size() < kDeepest && place != Reconciler::shelter_for(directory);
    std::optional<proto::Inode> former = is_wanted ? former_directory(place) : std::nullopt;
    if (!former) {
      return Reconciler::shelter_for(directory);
    }
    place = InodeId{former->parent()};
    missing.push_back(*std::move(former));
  }
  for (const proto::Inode& former : missing | std::views::reverse) {
    const Result<InodeId> made = remake_directory(place, former);
    if (!made) {
      break;
    }
    place = *made;
  }
  return place;
}

std::optional<proto::Inode> HistoryReconciler::former_directory(InodeId directory) {
  for (const kv::Version version : record_.base_versions() | std::views::reverse) {
    if (auto past = records_.get<proto::Inode>(keys::inode(directory), version);
        past && S_ISDIR(past->mode()) && past->links() != 0) {
      return past;
    }
  }
  return std::nullopt;
}

Result<void> HistoryReconciler::copy_base(const proto::Operation& operation, InodeId copy, Place& wanted) {
  constexpr std::size_t kExtentsInStep = 65536;
  const InodeId original{operation.write().inode()};
  proto::Inode base = stand_in_for(original);
  std::optional<kv::Version> base_version;
  for (const kv::Version version : record_.base_versions() | std::views::reverse) {
    const auto past = file_as_seen_(original, version);
    if (past && S_ISREG(past->mode()) && fs::unchanged_by_others(*past, operation.write().base(), session_)) {
      base = *past;
      base_version = version;
      break;
    }
  }
  lacks_base_ = !base_version;
  HITHER_TRY(make_empty_copy(operation, base, copy, wanted));
  *tree_.edit(copy).mutable_attributes() = base.attributes();

  proto::Operation step = operation;
  proto::Write& write = *step.mutable_write();
  write.Clear();
  write.set_inode(raw(copy));
  write.set_minimum_size(base.size());
  for (std::uint64_t from = 0; from != fs::kEndOfFile;) {
    proto::Lease part;
    if (base_version) {
      tree_.describe_manifest(original, from, kExtentsInStep, part, *base_version);
    }
    from = base_version ? part.manifest().end() : fs::kEndOfFile;
    *write.mutable_extents() = part.extents();
    HITHER_TRY(tree_.apply(session_, step));
  }
  return {};
}

}  // namespace hither::server
