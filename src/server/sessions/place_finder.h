#pragma once

#include <deque>
#include <functional>

#include "proto/commands.pb.h"
#include "server/access/reach.h"
#include "server/sessions/leased_tree.h"

namespace hither::server {

/// An inode of the present, or of a past version.
struct Spot {
  InodeId inode = kRootInode;
  kv::Version version = 0;
};

/// Finds what the places of one command lead to. Its errors are sentences that name the path. Not
/// thread-safe.
class PlaceFinder {
 public:
  struct Name {
    Spot directory;
    std::string name;
  };

  virtual ~PlaceFinder() = default;

  /// Before any other use. Paths then start at the scope's top, and lead only to what it shows.
  void confine(const Scope& scope);

  /// Null if it is not confined.
  Reach* reach_at(kv::Version version);
  [[nodiscard]] InodeId top() const { return top_; }
  bool shows(const Spot& spot);

  /// EACCES or EROFS unless an inode of the present may be changed.
  Result<void> check_writable(InodeId inode);

  Result<Spot> find(const proto::Place& place, bool follow = true);

  /// A directory of the present.
  Result<InodeId> find_folder(const proto::Place& place);

  /// Where the place's last name is or would be, in the present. Missing directories go to `make`, if given.
  using MakeDirectory = std::function<Result<InodeId>(InodeId parent, const std::string& name)>;
  Result<Name> find_name(const proto::Place& place, const MakeDirectory& make = nullptr);

  virtual LeasedTree& tree_at(kv::Version version) = 0;

  /// Of a spot that has been found.
  const proto::Inode& record_at(const Spot& spot) { return *tree_at(spot.version).inode(spot.inode); }

  /// For people.
  std::string path_of(const Spot& spot);

 private:
  /// Fails unless that version of the past can be shown.
  virtual Result<void> check_kept(kv::Version version) = 0;

  Result<Spot> start_of(const proto::Place& place);
  Result<Spot> walk(Spot from, std::deque<std::string> names, bool follow, const MakeDirectory& make);
  Result<Spot> step(const Spot& directory, const std::string& name, const MakeDirectory& make);
  Result<void> check_directory(const Spot& spot);
  Result<void> check_present(const Spot& spot);
  [[nodiscard]] fs::Access access_to(const Spot& directory, const std::string& name, bool is_directory);
  Result<void> check_access(const Spot& directory, const std::string& name, fs::Access access);
  std::string path_of(const Spot& directory, const std::string& name);

  InodeId top_ = kRootInode;
  std::map<kv::Version, Reach> reaches_;
};

/// The token that changes with an inode's content, and differs between inodes.
std::string generation_of(InodeId inode, const proto::Inode& record);

/// What `stat` and `ls` show.
Result<proto::Description> describe(PlaceFinder& places, const proto::Place& place,
                                    const proto::Describe& request);

}  // namespace hither::server
