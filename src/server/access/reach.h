#pragma once

#include <functional>
#include <memory>
#include <unordered_map>

#include "fs/policy.h"
#include "server/sessions/leased_tree.h"

namespace hither::server {

/// What one client may reach: all below one directory that its policy allows.
struct Scope {
  InodeId top = kRootInode;
  std::shared_ptr<const fs::Policy> policy = std::make_shared<const fs::Policy>();

  [[nodiscard]] bool is_limited() const { return top != kRootInode || policy->binds(); }
};

/// The directory at a path with no link in it, or EACCES with a sentence for a client that is confined to it.
Result<InodeId> find_top(LeasedTree& tree, const std::string& folder);

/// Judges the inodes of one tree, by their numbers. It remembers where each directory was when it was first
/// asked about, so that a question costs one step at any depth. An export is walked each time.
/// Not thread-safe.
///
/// A file with several names is in the scope if one of them is, and gets the strictest access of all.
class Reach {
 public:
  /// Whether the client still has an inode open or leased. Nothing else shows where a removed one lay.
  using IsHeld = std::function<bool(InodeId)>;

  Reach(LeasedTree& tree, Scope scope, IsHeld is_held = nullptr)
      : tree_(tree), scope_(std::move(scope)), is_held_(std::move(is_held)) {}

  /// For a tree of the past. What the policy hides now is hidden there too, whatever its path was.
  Reach(LeasedTree& past, Reach& present) : tree_(past), scope_(present.scope_), present_(&present) {}

  [[nodiscard]] const Scope& scope() const { return scope_; }
  [[nodiscard]] const fs::Policy& policy() const { return *scope_.policy; }

  /// Nothing if there is no such inode. Outside the scope, the access is kNone.
  std::optional<fs::Clearance> clearance(InodeId inode);

  bool shows(InodeId inode);

  /// It exists, and is not shown.
  bool hides(InodeId inode);

  /// To be asked just before the operation is applied.
  Result<void> check(const proto::Operation& operation);

  /// Puts a name that lies in the scope into the record of a file that has had several.
  void choose_name(InodeId file, proto::Inode& record);

  /// Whether a directory that may have moved is no longer where it was remembered, in a way that matters.
  bool is_outdated_by(InodeId moved);

  /// From now on it goes by where it remembers the directories, also in a tree that changes unseen.
  void freeze() { frozen_ = true; }

 private:
  struct Standing {
    bool inside = false;
    fs::Clearance clearance;
    bool operator==(const Standing&) const = default;
  };

  std::optional<Standing> standing_of(InodeId inode);
  std::optional<Standing> standing_of_directory(InodeId directory);
  Standing standing_below(const Standing& above, InodeId inode, const proto::Inode& record);
  Standing standing_of_file(InodeId file, const proto::Inode& record);
  Standing standing_of_removed(InodeId inode, const proto::Inode& record);
  void apply_present(InodeId inode, fs::Clearance& clearance);

  LeasedTree& tree_;
  Scope scope_;
  IsHeld is_held_;
  Reach* present_ = nullptr;
  bool frozen_ = false;
  std::unordered_map<InodeId, Standing> directories_;  // With each, all that are above it.
};

}  // namespace hither::server
