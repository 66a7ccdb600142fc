#pragma once

#include <functional>
#include <optional>
#include <string>

#include "server/access/reach.h"
#include "server/sessions/leased_tree.h"

namespace hither::server {

/// A record has only the last name that its file was given. This puts in another if `reach`, which may be
/// null, does not show that one.
proto::Inode named_within(Reach* reach, InodeId file, const proto::Inode& record);

/// Applies the operations of a session that has lost leases, so that others may have changed the same
/// things. Their changes stay as they are, and this session's go into conflict copies beside them, or in
/// the session's root if their directory is gone. Later operations follow an inode to its copy.
class Reconciler {
 public:
  /// Updates `record` and `volume`, which the caller stores.
  Reconciler(LeasedTree& tree, SessionId session, proto::Session& record, proto::Volume& volume)
      : session_(session), record_(record), tree_(tree), volume_(volume) {}
  virtual ~Reconciler() = default;

  /// All that is done on the session's behalf must then pass `permit`. `reach` is null if it has no limits.
  void confine(Reach* reach, std::function<Result<void>(const proto::Operation&)> permit) {
    reach_ = reach;
    permit_ = std::move(permit);
  }

  /// Why an operation was not permitted. It and all that follow it are left undone.
  [[nodiscard]] const std::optional<Error>& denial() const { return denial_; }

  /// Returns a sentence for a person if the operation did not apply as it was made.
  std::optional<std::string> apply(proto::Operation operation);

 protected:
  struct Place {
    std::uint64_t directory = 0;
    std::string name;
  };

  virtual Result<void> apply_as_made(const proto::Operation& operation) {
    return tree_.apply(session_, operation);
  }

  /// Makes `copy` what the written file was when this session last knew it, and says where the file was.
  virtual Result<void> copy_base(const proto::Operation& operation, InodeId copy, Place& wanted) = 0;

  virtual bool takes_names(InodeId directory);

  /// Where the conflict copies of a directory that is gone are put.
  virtual InodeId shelter_for(InodeId /*directory*/) {
    return reach_ == nullptr ? kRootInode : reach_->scope().top;
  }

  /// Makes a directory like `former` in `parent`, under its name, unless one is there.
  Result<InodeId> remake_directory(InodeId parent, const proto::Inode& former);

  /// For a file of which nothing is known any more.
  static proto::Inode stand_in_for(InodeId original);

  /// The first step of copy_base().
  Result<void> make_empty_copy(proto::Operation operation, const proto::Inode& base, InodeId copy,
                               Place& wanted);

  SessionId session_;
  proto::Session& record_;
  bool lacks_base_ = false;  ///< The last copy_base() has found nothing to copy.

 private:
  Result<void> check_permitted(const proto::Operation& operation);
  std::optional<InodeId> broken_guard(const proto::Create& create);
  void follow_copies(proto::Operation& operation);
  std::uint64_t copy_of(std::uint64_t inode);
  std::optional<Place> place_aside(std::uint64_t inode, const Place& named);
  Place free_place_beside(Place taken);

  template <typename Naming>
  std::string name_aside(proto::Operation& operation, Naming& naming, std::string_view reason);
  std::string rename_aside(proto::Operation& operation);
  std::string write_aside(proto::Operation& operation);

  std::string path_of(const Place& place);
  std::string path_of(InodeId inode);

  /// "`wanted_path` `reason` is kept as ...", unless that has failed.
  std::string report(const std::string& wanted_path, std::string_view reason, std::uint64_t inode,
                     const Result<void>& outcome);

  LeasedTree& tree_;
  proto::Volume& volume_;
  proto::Time time_;  ///< Of the operation in hand.
  Reach* reach_ = nullptr;
  std::function<Result<void>(const proto::Operation&)> permit_;
  std::optional<Error> denial_;
};

}  // namespace hither::server
