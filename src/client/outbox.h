#pragma once

#include <deque>
#include <map>
#include <memory>
#include <set>
#include <unordered_map>
#include <vector>

#include "base/bytes.h"
#include "base/clock.h"
#include "base/ids.h"
#include "base/result.h"
#include "fs/manifest.h"
#include "fs/range_set.h"

namespace hither::client {

/// Names a change: the id of the first operation in it.
using ChangeKey = std::uint64_t;

/// Staged bytes, and the slice of a chunk that holds the same.
struct Placement {
  fs::Extent staged;
  fs::Extent stored;
};

/// What the server made of a call's changes.
using Verdict = Result<void>;

/// One operation that the server has not acknowledged, or a run of writes to one file.
struct Change {
  enum class Stage : std::uint8_t {
    kGathering,  ///< More writes may join it.
    kSealed,     ///< Its bytes either ride with its commit, or wait for an uploader.
    kCutting,
    kUploading,
    kReady,
    kSent,
  };

  /// An operation in the journal that this change stands for.
  struct Record {
    std::uint64_t id = 0;
    std::uint64_t position = 0;
    std::uint64_t file_end = 0;  ///< Of a write.
  };

  ChangeKey key = 0;
  proto::Operation operation;  ///< A run's extents are in `staged` instead.
  std::vector<InodeId> inodes;
  std::vector<Record> records;
  fs::Manifest staged;
  std::vector<Placement> placements;
  std::uint64_t position = 0;  ///< The earliest in the journal that it needs.
  Instant born;
  std::uint64_t batch = 0;
  Stage stage = Stage::kReady;
  bool barrier = false;        ///< It overtakes nothing.
  bool may_pass_tail = false;  ///< Nobody waits for it, so its last bytes may go with the next run.

  std::shared_ptr<Verdict> verdict;  ///< Null if its call returned without waiting for the server.

  [[nodiscard]] bool is_withdrawn() const { return operation.kind_case() == proto::Operation::KIND_NOT_SET; }
  [[nodiscard]] bool has_bytes() const { return staged.allocated() != 0; }

  /// Small runs ride with their commit. The others' chunks are uploaded first.
  [[nodiscard]] bool is_large() const { return staged.allocated() > 512 * kKiB; }
};

/// The changes that the server has not acknowledged, and the order in which they may go.
///
/// A change may overtake earlier ones only if it shares no inode with them. So a small file does not wait
/// behind a large one, while a file's content still commits before a rename of it.
///
/// Does no I/O. Not thread-safe. A Change lives until it is acknowledged or cancelled.
class Outbox {
 public:
  struct Entry {
    proto::Operation operation;
    std::uint64_t position = 0;      ///< Of its data in the journal.
    std::vector<InodeId> relies_on;  ///< Inodes that it does not change, but that nobody else may yet.
    bool barrier = false;
  };

  void add(Entry entry, Instant now);

  /// Drops the unsent content of a file that the latest change deleted, if the server never had the file.
  bool cancel_content(InodeId inode);

  /// For a full server: drops the writes that only hold up the deletion of their file. Returns those files.
  std::vector<InodeId> cancel_last_writes_of_deleted();

  /// Gives the changes that touch the inode one verdict.
  std::shared_ptr<const Verdict> await(InodeId inode);

  /// Empties a change that is not sent. It still leaves, to tell the server that a replay must skip it.
  void withdraw(Change& change);

  /// Of a batch that is on its way, or null.
  [[nodiscard]] Change* first_in(std::uint64_t batch);

  /// Makes all that touches the inode, or simply all, fit to leave. Returns the key to wait for.
  ChangeKey seal(InodeId inode);
  ChangeKey seal_all();
  void seal_born_before(Instant time);

  /// Whether a change up to `key` is unacknowledged: one that touches the inode, or any.
  [[nodiscard]] bool holds(InodeId inode, ChangeKey key) const;
  [[nodiscard]] bool holds(ChangeKey key) const {
    return !changes_.empty() && changes_.begin()->first <= key;
  }
  [[nodiscard]] bool touches(InodeId inode) const { return by_inode_.contains(inode); }

  /// Large runs for an uploader, now kCutting, of about `bytes` in all.
  std::vector<Change*> take_uploads(std::uint64_t bytes);

  /// Moves the bytes from `offset` on to the run that continues this one, if that is allowed. It lets the
  /// cuts in a long stream depend on its content alone.
  bool pass_tail(Change& change, std::uint64_t offset);

  /// What may go next, now kSent in that batch. Without `with_bytes`, nothing that needs new chunks. With
  /// `only_freeing`, nothing but removals and truncations. A change with a verdict goes alone.
  std::vector<Change*> take_batch(std::uint64_t batch, bool with_bytes, bool only_freeing = false);

  /// Removes and returns the changes of the batches up to this one.
  std::vector<Change> acknowledge(std::uint64_t batch);

  /// Makes everything that was sent wait to be sent again, uploading its chunks anew if they were lost.
  void unsend(bool chunks_lost);

  [[nodiscard]] bool empty() const { return changes_.empty(); }
  [[nodiscard]] bool has_unsent() const { return !unsent_.empty(); }
  [[nodiscard]] bool has_unsent_up_to(ChangeKey key) const { return has_unsent() && *unsent_.begin() <= key; }

  /// Whether take_uploads() might give anything.
  [[nodiscard]] bool has_uploads() const;
  [[nodiscard]] std::size_t size() const { return changes_.size(); }
  [[nodiscard]] std::uint64_t staged_bytes() const;

  /// The earliest position in the journal that is still needed, if any is.
  [[nodiscard]] std::optional<std::uint64_t> oldest_position() const;

 private:
  Change* gathering_run(InodeId inode);
  void seal(Change& change, bool may_pass_tail);
  bool cancel_last_writes(InodeId inode, Change& removal);
  Change extract(ChangeKey key);

  std::map<ChangeKey, Change> changes_;
  std::unordered_map<InodeId, std::set<ChangeKey>> by_inode_;
  std::set<ChangeKey> unsent_;
  std::set<ChangeKey> gathering_;
  std::set<ChangeKey> large_;
  std::map<ChangeKey, InodeId> deletions_;
  std::deque<ChangeKey> sent_;
  std::multiset<std::uint64_t> positions_;
};

}  // namespace hither::client
