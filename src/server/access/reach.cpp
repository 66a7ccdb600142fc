#include "server/access/reach.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include <algorithm>
#include <ranges>

#include "fs/inode_numbers.h"
#include "fs/limits.h"
#include "fs/rules.h"

namespace hither::server {
namespace {

using fs::Access;

fs::Clearance denied(bool is_directory) {
  return {.access = Access::kNone, .is_directory = is_directory, .verdict = Access::kNone};
}

}  // namespace

Result<InodeId> find_top(LeasedTree& tree, const std::string& folder) {
  InodeId directory = kRootInode;
  for (const std::string& name : fs::names_in(folder)) {
    const auto child = tree.inode(directory) == nullptr ? std::nullopt : tree.child(directory, name);
    if (!child || !S_ISDIR(child->type)) {
      return fail(EACCES, fmt::format("this client is confined to {}, which has been moved or removed; have "
                                      "it put back, or ask for a new invitation",
                                      printable(folder)));
    }
    directory = child->inode;
  }
  return directory;
}

std::optional<fs::Clearance> Reach::clearance(InodeId inode) {
  if (scope_.top == kRootInode && !policy().depends_on_paths()) {
    const proto::Inode* record = tree_.inode(inode);
    return record == nullptr ? std::nullopt
                             : std::optional(policy().below(policy().root(), {}, S_ISDIR(record->mode())));
  }
  std::optional<Standing> standing = standing_of(fs::is_shelf(inode) ? fs::owner_of_shelf(inode) : inode);
  if (!standing) {
    return std::nullopt;
  }
  return standing->inside ? std::move(standing->clearance) : denied(standing->clearance.is_directory);
}

bool Reach::shows(InodeId inode) { return clearance(inode).value_or(denied(false)).access != Access::kNone; }

bool Reach::hides(InodeId inode) {
  return clearance(inode).value_or(fs::Clearance()).access == Access::kNone;
}

Result<void> Reach::check(const proto::Operation& operation) {
  std::vector<InodeId> named = fs::inodes_changed_by(operation);
  for (const proto::Guard& guard : operation.create().guards()) {
    named.push_back(InodeId{guard.inode()});
  }
  if (std::ranges::any_of(named, [this](InodeId inode) { return hides(inode); })) {
    return fs::check_writable(Access::kNone);
  }
  // The number may have been tried elsewhere, in a batch that was undone.
  if (const InodeId made{operation.create().inode()};
      directories_.contains(made) && tree_.inode(made) == nullptr) {
    directories_.erase(made);
  }
  return policy().check(operation, [this](InodeId inode) { return clearance(inode); });
}

std::optional<Reach::Standing> Reach::standing_of(InodeId inode) {
  const proto::Inode* record = tree_.inode(inode);
  if (record == nullptr) {
    return std::nullopt;
  }
  if (record->links() == 0) {
    return standing_of_removed(inode, *record);
  }
  if (!S_ISDIR(record->mode())) {
    return standing_of_file(inode, *record);
  }
  return standing_of_directory(inode).value_or(Standing{.clearance = denied(true)});
}

/// Nothing if the way up is broken.
std::optional<Reach::Standing> Reach::standing_of_directory(InodeId directory) {
  const bool trusts_memory = frozen_ || !tree_.changes_unseen();
  std::vector<InodeId> unknown;
  while (directory != kRootInode && !(trusts_memory && directories_.contains(directory))) {
    const proto::Inode* record = tree_.inode(directory);
    if (record == nullptr || unknown.size() > fs::kMaximumDepth) {
      return std::nullopt;
    }
    unknown.push_back(std::exchange(directory, InodeId{record->parent()}));
  }
  Standing standing = directory == kRootInode
                          ? Standing{.inside = scope_.top == kRootInode, .clearance = policy().root()}
                          : directories_.at(directory);
  for (const InodeId below : unknown | std::views::reverse) {
    const proto::Inode* record = tree_.inode(below);
    if (record == nullptr) {
      return std::nullopt;
    }
    standing = standing_below(standing, below, *record);
    directories_.try_emplace(below, standing);
  }
  return standing;
}

Reach::Standing Reach::standing_below(const Standing& above, InodeId inode, const proto::Inode& record) {
  Standing standing{.inside = above.inside || inode == scope_.top,
                    .clearance = policy().below(above.clearance, record.name(), S_ISDIR(record.mode()))};
  apply_present(inode, standing.clearance);
  return standing;
}

Reach::Standing Reach::standing_of_file(InodeId file, const proto::Inode& record) {
  Standing standing;
  for (const LeasedTree::Name& name : tree_.names_of(file, record)) {
    const std::optional<Standing> above = standing_of_directory(name.directory);
    const Access access = !above ? Access::kNone : policy().below(above->clearance, name.name, false).access;
    standing.inside |= above && above->inside;
    standing.clearance.access = std::max(standing.clearance.access, access);
  }
  apply_present(file, standing.clearance);
  return standing;
}

Reach::Standing Reach::standing_of_removed(InodeId inode, const proto::Inode& record) {
  const InodeId parent{record.parent()};
  const bool is_placed = !record.linked() && tree_.inode(parent) != nullptr;
  if (const std::optional<Standing> above = is_placed ? standing_of_directory(parent) : std::nullopt) {
    return standing_below(*above, inode, record);
  }
  return {.inside = is_held_ && is_held_(inode), .clearance = {.is_directory = S_ISDIR(record.mode())}};
}

void Reach::apply_present(InodeId inode, fs::Clearance& clearance) {
  if (present_ == nullptr || clearance.access == Access::kNone || !policy().may_hide(policy().root())) {
    return;
  }
  if (const std::optional<Standing> now = present_->standing_of(inode);
      now && now->clearance.access == Access::kNone) {
    clearance = denied(clearance.is_directory);
  }
}

void Reach::choose_name(InodeId file, proto::Inode& record) {
  if (S_ISDIR(record.mode()) || (!record.linked() && record.links() <= 1)) {
    return;
  }
  const std::vector<LeasedTree::Name> names = tree_.names_of(file, record);
  const auto inside = std::ranges::find_if(names, [this](const auto& name) { return shows(name.directory); });
  record.set_parent(raw(inside == names.end() ? scope_.top : inside->directory));
  record.set_name(inside == names.end() ? "" : inside->name);
}

bool Reach::is_outdated_by(InodeId moved) {
  constexpr std::size_t kMostRemembered = 1'000'000;
  if (directories_.size() > kMostRemembered) {
    return true;
  }
  const proto::Inode* record = directories_.contains(moved) ? tree_.inode(moved) : nullptr;
  if (record == nullptr || record->links() == 0) {
    return false;
  }
  const std::optional<Standing> above = standing_of_directory(InodeId{record->parent()});
  return !above || standing_below(*above, moved, *record) != directories_.at(moved);
}

}  // namespace hither::server
