#pragma once

#include <optional>
#include <string>

#include "server/chunked/tree.h"

namespace hither::server {

/// Applies the operations of a session that has lost leases, so that others may have changed the same
/// things. Their changes stay as they are, and this session's go into conflict copies beside them, or in
/// the root if their directory is gone. Later operations follow an inode to its copy.
class Reconciler {
 public:
  /// Updates `record` and `volume`, which the caller stores.
  Reconciler(Tree& tree, Records& records, SessionId session, proto::Session& record, proto::Volume& volume)
      : tree_(tree), records_(records), session_(session), record_(record), volume_(volume) {}

  /// Returns a sentence for a person if the operation did not apply as it was made.
  std::optional<std::string> apply(proto::Operation operation);

 private:
  struct Place {
    std::uint64_t directory = 0;
    std::string name;
  };

  Result<void> apply_across_quotas(const proto::Operation& operation);
  std::optional<InodeId> broken_guard(const proto::Create& create);
  void follow_copies(proto::Operation& operation);
  std::uint64_t copy_of(std::uint64_t inode);
  std::optional<Place> place_aside(std::uint64_t inode, const Place& named);
  Place free_place_beside(Place taken);

  template <typename Naming>
  std::string name_aside(proto::Operation& operation, Naming& naming);
  std::string rename_aside(proto::Operation& operation);
  std::string write_aside(proto::Operation& operation);
  Result<void> copy_base(const proto::Operation& operation, InodeId copy, Place& wanted);

  std::string path_of(const Place& place);
  std::string report(const std::string& wanted_path, std::uint64_t inode, const Result<void>& outcome);

  Tree& tree_;
  Records& records_;
  SessionId session_;
  proto::Session& record_;
  proto::Volume& volume_;
};

}  // namespace hither::server
