#pragma once

#include "proto/commands.pb.h"
#include "server/chunked/job.h"
#include "server/chunked/past.h"

/// Comparing two trees by path.
namespace hither::server {

/// One name of a directory, in either tree or both.
struct Pair {
  std::string name;
  std::optional<fs::Child> before;
  std::optional<fs::Child> after;
};

struct TwoTrees {
  /// The next names of two directories from the cookie on, which it advances to fs::kEndCookie in the end.
  /// Either directory may be kNoInode. Their inodes are then loaded.
  std::vector<Pair> next_pairs(InodeId directory_before, InodeId directory_after, fs::Cookie& cookie) const;

  /// Of two inodes that exist and are not directories. Equal bytes that were cut differently count as
  /// different.
  [[nodiscard]] bool same_content(InodeId inode_before, InodeId inode_after) const;

  Tree& before;
  Tree& after;
};

/// A directory's mtime is left out, since its entries say more.
bool same_attributes(const proto::Inode& one, const proto::Inode& other);

/// Finds one page of what differs in a folder between two versions. `after` says where to go on.
class Comparer final : public Job {
 public:
  struct Plan {
    InodeId folder{};
    kv::Version before = 0;
    kv::Version now = 0;
    std::string after;
  };

  Comparer(kv::Store& store, ChunkStore& chunks, Plan plan)
      : Job({plan.before, plan.now}), store_(store), chunks_(chunks), plan_(std::move(plan)) {}

  void work() override;
  [[nodiscard]] const Result<proto::Comparison>& page() const { return page_; }

 private:
  kv::Store& store_;
  ChunkStore& chunks_;
  Plan plan_;
  Result<proto::Comparison> page_;
};

}  // namespace hither::server
