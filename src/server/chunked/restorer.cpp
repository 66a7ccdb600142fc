#include "server/chunked/restorer.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include <algorithm>

#include "fs/time.h"

namespace hither::server {
namespace {

/// They are all held in memory, for one transaction.
constexpr std::uint64_t kMostChanges = 1'000'000;
constexpr std::size_t kExtentsInStep = 65536;

class Restorer {
 public:
  Restorer(const TwoTrees& trees, Editor& editor, Reach* past)
      : trees_(trees), past_(trees.before), tree_(trees.after), editor_(editor), reach_(past) {}

  Result<std::uint64_t> run(InodeId folder) {
    folder_ = folder;
    for (unvisited_ = {{folder, folder}}; !unvisited_.empty();) {
      const auto [original, directory] = unvisited_.back();
      unvisited_.pop_back();
      for (fs::Cookie cookie = 0; cookie != fs::kEndCookie;) {
        for (const Pair& pair : trees_.next_pairs(original, directory, cookie)) {
          HITHER_TRY(restore_name(directory, pair));
        }
      }
      HITHER_TRY(restore_attributes(original, directory));
    }
    return changes_;
  }

 private:
  Result<void> count_change() {
    if (++changes_ > kMostChanges) {
      return fail(E2BIG,
                  fmt::format("over {} names differ from the snapshot, which is too many to restore at once; "
                              "'hither clone' can copy it out of .snapshots",
                              kMostChanges));
    }
    return {};
  }

  Result<void> restore_name(InodeId directory, const Pair& pair) {
    if (pair.before && pair.after && pair.before->type == pair.after->type) {
      HITHER_ASSIGN(const bool kept, keep(pair.before->inode, pair.after->inode));
      if (kept) {
        return {};
      }
    }
    if (pair.after) {
      HITHER_TRY(remove_all(directory, pair.name, *pair.after));
    }
    return pair.before ? bring_back(directory, pair.name, pair.before->inode) : Result<void>();
  }

  /// False if the inode that is there cannot stand for the original.
  Result<bool> keep(InodeId original, InodeId inode) {
    HITHER_ASSIGN(const proto::Inode* was, past_.read(original));
    HITHER_ASSIGN(const proto::Inode* is, tree_.read(inode));
    if (S_ISDIR(was->mode())) {
      unvisited_.emplace_back(original, inode);
      return true;
    }
    if (const auto known = stand_ins_.find(original); known != stand_ins_.end()) {
      return known->second == inode;
    }
    // Another name of it may lie outside the folder, where nothing is to change.
    const bool has_other_names = is->links() > 1;
    const auto is_inside = [this](InodeId directory) { return tree_.is_within(directory, folder_); };
    const bool may_change =
        !has_other_names || std::ranges::all_of(tree_.directories_naming(inode), is_inside);
    const bool same_content = trees_.same_content(original, inode);
    if (taken_.contains(inode) || (!may_change && (!same_content || !same_attributes(*was, *is))) ||
        (!same_content && !S_ISREG(was->mode()))) {
      return false;
    }
    if (has_other_names) {
      taken_.insert(inode);
    }
    if (was->links() > 1) {
      stand_ins_[original] = inode;
    }
    if (same_content) {
      HITHER_TRY(restore_attributes(original, inode));
    } else {
      HITHER_TRY(count_change());
      HITHER_TRY(editor_.write(inode, {}, 0));
      HITHER_TRY(fill(original, inode));
    }
    return true;
  }

  Result<void> restore_attributes(InodeId original, InodeId inode) {
    HITHER_ASSIGN(const proto::Inode* was, past_.read(original));
    HITHER_ASSIGN(const proto::Inode* is, tree_.read(inode));
    if (!same_attributes(*was, *is)) {
      HITHER_TRY(reach_ != nullptr && reach_->hides(original) ? fail(EACCES) : count_change());
      HITHER_TRY(editor_.touch(inode));
    } else if (fs::is_same(was->modified(), is->modified())) {
      return {};
    }
    editor_.dress(inode, *was);
    return {};
  }

  Result<void> bring_back(InodeId directory, const std::string& name, InodeId original) {
    HITHER_TRY(count_change());
    // Where a quota has since come between two names of a file, each gets a file of its own.
    if (const auto known = stand_ins_.find(original);
        known != stand_ins_.end() && editor_.link(directory, name, known->second)) {
      taken_.insert(known->second);
      return {};
    }
    HITHER_ASSIGN(const proto::Inode* was, past_.read(original));
    const Result<InodeId> inode = editor_.create(directory, name, *was);
    if (!inode) {
      return fail(inode.error().code, fmt::format("cannot bring back {}/{}: {}", tree_.path_of(directory),
                                                  printable(name), inode.error().describe()));
    }
    if (S_ISDIR(was->mode())) {
      unvisited_.emplace_back(original, *inode);
    } else if (was->links() > 1) {
      stand_ins_.try_emplace(original, *inode);
    }
    return fill(original, *inode);
  }

  /// Of an empty file, or of anything else.
  Result<void> fill(InodeId original, InodeId inode) {
    if (reach_ != nullptr && reach_->hides(original)) {
      return fail(EACCES);
    }
    HITHER_ASSIGN(const proto::Inode* was, past_.read(original));
    for (std::uint64_t from = 0; S_ISREG(was->mode()) && was->size() != 0 && from != fs::kEndOfFile;) {
      proto::Lease part;
      past_.describe_manifest(original, from, kExtentsInStep, part);
      from = part.manifest().end();
      HITHER_TRY(editor_.write(inode, part.extents(), was->size()));
    }
    editor_.dress(inode, *was);
    return {};
  }

  Result<void> remove_all(InodeId directory, const std::string& name, const fs::Child& child) {
    struct Doomed {
      InodeId directory{};
      std::string name;
      fs::Child child;
      fs::Cookie cookie = 0;
    };
    for (std::vector<Doomed> stack{{directory, name, child}}; !stack.empty();) {
      Doomed& top = stack.back();
      HITHER_ASSIGN(const proto::Inode* record, tree_.read(top.child.inode));
      HITHER_TRY(editor_.check_writable(top.child.inode));
      if (record->snapshots() != 0) {
        return fail(ENOTEMPTY,
                    fmt::format("restoring would remove {}, which has snapshots of its own; delete those, or "
                                "move it out of the way",
                                tree_.path_of(top.child.inode)));
      }
      if (record->has_quota()) {
        return fail(
            EPERM,
            fmt::format("restoring would remove {}, and its quota with it; move it back to where it was, or "
                        "out of the way",
                        tree_.path_of(top.child.inode)));
      }
      if (record->entries() == 0 || top.cookie == fs::kEndCookie) {
        HITHER_TRY(count_change());
        HITHER_TRY(editor_.remove(top.directory, top.name, top.child));
        stack.pop_back();
        continue;
      }
      const InodeId inside = top.child.inode;
      for (Pair& pair : trees_.next_pairs(kNoInode, inside, top.cookie)) {
        stack.push_back({inside, std::move(pair.name), pair.after.value_or(fs::Child())});
      }
    }
    return {};
  }

  const TwoTrees& trees_;
  Tree& past_;
  Tree& tree_;
  Editor& editor_;
  Reach* reach_;
  InodeId folder_{};
  std::vector<std::pair<InodeId, InodeId>> unvisited_;  // Directories, then and now.
  std::unordered_map<InodeId, InodeId> stand_ins_;      // For originals with several names.
  std::unordered_set<InodeId> taken_;                   // Stand-ins with several names.
  std::uint64_t changes_ = 0;
};

}  // namespace

Result<std::uint64_t> restore(const TwoTrees& trees, Editor& editor, InodeId folder, Reach* past) {
  Result<std::uint64_t> restored = Restorer(trees, editor, past).run(folder);
  // The cause may name what the client is not to see.
  if (!restored && past != nullptr && (restored.error().code == EACCES || restored.error().code == EROFS)) {
    return fail(restored.error().code,
                "restoring would change what the server's policy keeps from this client; copy what you need "
                "out of .snapshots");
  }
  return restored;
}

}  // namespace hither::server
