#pragma once

#include <set>

#include "server/exported/mirror.h"
#include "server/exported/spool.h"
#include "server/exported/trail.h"
#include "server/sessions/leased_tree.h"

namespace hither::server {

/// An exported folder as sessions see and change it.
///
/// An operation is first tried on copies of the records, by the rules that its client applied. It is then
/// carried out, and the files get the times that the client shows. Whatever still differs from the copies is
/// reported by the mirror. Not thread-safe.
class FolderTree final : public LeasedTree {
 public:
  /// What the operations that follow have in common.
  struct Terms {
    const Spool::Chunks* chunks = nullptr;

    /// Their calls have not returned. They then act on a file whatever others have written to it, and fail
    /// with ESTALE where the client's cache was out of date.
    bool awaited = false;
  };

  FolderTree(const Folder& folder, Records& records, proto::Volume& volume, Trail trail, bool exclusive);

  /// Takes up the trail of a server that was killed.
  Result<void> start();

  void begin_batch(const Terms& terms);
  Result<void> apply(SessionId session, const proto::Operation& operation) override;

  /// A failure that may pass, such as a full disk. Nothing more of the batch is applied after it.
  [[nodiscard]] const std::optional<Error>& obstacle() const { return obstacle_; }

  /// Whether the last apply() changed the folder as it was asked to.
  [[nodiscard]] bool has_applied() const { return has_applied_; }

  /// Whether an earlier try at a batch has left nothing of this operation to do.
  bool is_done(SessionId session, const proto::Operation& operation);

  /// Drops what is remembered for is_done() of the operations for which `is_over` holds.
  void forget_done(const std::function<bool(SessionId, std::uint64_t operation)>& is_over);

  /// Fills a new file with another's content.
  Result<void> copy(InodeId from, InodeId to);
  bool may_add_names(InodeId directory);

  /// Makes the changes to the folder durable, and puts what is remembered of it into the records. True if the
  /// volume's record must be saved too.
  Result<bool> write_out();
  void note_commit() { trail_.clear(); }

  // Since the last call.
  std::unordered_set<InodeId> take_touched() { return std::exchange(touched_, {}); }
  std::vector<InodeId> take_deleted() { return std::exchange(deleted_, {}); }

  /// After a commit.
  void trim(const std::function<bool(InodeId)>& is_leased);

  /// Hears of each inode that is read.
  void set_observer(std::function<void(InodeId)> observer) { observer_ = std::move(observer); }

  Mirror& mirror() { return mirror_; }
  FileTable& files() { return files_; }

  const proto::Inode* inode(InodeId id) override;
  void load(std::vector<InodeId> /*ids*/) override {}
  std::optional<proto::Entry> entry(InodeId directory, std::string_view name) override;
  proto::Page page(InodeId directory, fs::Cookie from, std::size_t limit) override;
  void describe_manifest(InodeId file, std::uint64_t from, std::size_t limit, proto::Lease& lease) override;
  std::string path_of(InodeId id) override { return files_.path_of(id); }
  std::string raw_path_of(InodeId id) override { return files_.raw_path_of(id); }
  [[nodiscard]] bool changes_unseen() const override { return true; }
  std::vector<Name> names_of(InodeId file, const proto::Inode& record) override;
  void unpin(SessionId session, InodeId id) override;

 private:
  class Rehearsal;
  using Files = std::map<InodeId, Found>;

  // folder_operations.cpp
  Result<void> try_apply(SessionId session, const proto::Operation& operation);
  Result<Files> look_before(const proto::Operation& operation);
  Result<Files> look_once(const proto::Operation& operation, bool& misses_one);
  Result<void> carry_out(const proto::Operation& operation, const Rehearsal& rehearsal, Files& files);
  void settle(SessionId session, const proto::Operation& operation, const Rehearsal& rehearsal, Files& files);
  void settle_victim(SessionId session, const proto::Victim& victim, Found& file);

  // folder_headway.cpp
  /// `written` is the file of a write that is about to begin.
  Result<void> mark(SessionId session, const proto::Operation& operation, bool done,
                    const Found* written = nullptr);
  void note_done(SessionId session, const proto::Operation& operation, bool awaited);
  Result<void> take_up_trail();
  bool has_happened(const proto::TrailMark& begun);
  InodeId number_at(const FileName& place, const proto::Create* made = nullptr);

  // folder_tree.cpp
  Result<void> sync();
  void remove(InodeId id);

  const Folder& folder_;
  FileTable files_;
  Mirror mirror_;
  Trail trail_;
  Terms terms_;
  std::optional<Error> obstacle_;
  bool has_applied_ = false;
  std::function<void(InodeId)> observer_;

  std::map<SessionId, proto::Headway> headways_;
  std::set<SessionId> stored_headways_;
  bool headways_changed_ = false;

  std::map<dev_t, std::set<InodeId>> unsynced_;
  std::unordered_set<InodeId> touched_;
  std::vector<InodeId> deleted_;
};

}  // namespace hither::server
