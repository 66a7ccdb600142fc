#pragma once

#include <deque>
#include <functional>
#include <random>

#include "base/bytes.h"
#include "base/clock.h"
#include "proto/wire.pb.h"
#include "server/exported/file_table.h"
#include "server/exported/inspection.h"
#include "server/exported/watcher.h"

namespace hither::server {

/// The part of an exported folder that clients have been shown, as they were shown it. Whenever the folder
/// turns out to differ, the inode is reported as changed, and its leases must be recalled.
///
/// A directory is watched before it is read, and so is a file with several names. Any other file is covered
/// by its directory's watch. What has no watch is reported as changed after half a second, unless nobody else
/// writes to the folder.
///
/// Pointers last until trim(). Not thread-safe.
class Mirror {
 public:
  Mirror(const Folder& folder, FileTable& files, bool exclusive)
      : folder_(folder), files_(files), exclusive_(exclusive) {}

  /// Null if the file cannot be reached. Its `allocated` is right only after data_of().
  const proto::Inode* record(InodeId id);

  using Ranges = std::vector<std::pair<std::uint64_t, std::uint64_t>>;

  /// Of a file that has a record.
  const Ranges& data_of(InodeId id);

  /// Why a directory's names cannot be read.
  Result<void> check_listed(InodeId directory);

  std::optional<fs::Child> child(InodeId directory, const std::string& name);
  proto::Page page(InodeId directory, fs::Cookie from, std::size_t limit);

  /// These two look at the folder again.
  Result<Found> refresh(InodeId id, bool written = false);
  void refresh_name(InodeId directory, const Found& found, const std::string& name, bool written = false);

  /// Takes in what has happened to the folder.
  void catch_up(Instant now);
  std::unordered_set<InodeId> take_changed() { return std::exchange(changed_, {}); }

  // What the server has just done itself: first the names, and then each inode.
  void note_name(const FileName& place, std::optional<fs::Child> child);
  void note_change(InodeId id, Found& file, const proto::Inode& expected, bool wrote);

  /// Takes the file's present state for the work of `generation`.
  void claim(InodeId id, const Found& file, const proto::Generation& generation);

  /// For an inode that is gone.
  void forget(InodeId id);

  /// Keeps what is in use, and the directories above that. Returns them.
  std::unordered_set<InodeId> trim(const std::function<bool(InodeId)>& in_use);

 private:
  struct Node {
    proto::Inode record;
    bool fresh = false;  ///< Else it must be read again.
    bool expiring = false;
    bool stamped_early = false;  ///< It has no watch, and a further write might not show in its times.
    std::optional<EntryList> listing;
    int listing_error = 0;
    std::optional<Ranges> data;
  };

  Node* load(InodeId id);
  Node* fresh_node(InodeId id);
  void see(InodeId id, Found& file, const FileName& place, bool written);
  void cover(InodeId id, const Found& file, const FileName& place);
  void describe(InodeId id, const Found& file, const FileName& place);
  void stamp(InodeId id, const Found& file);
  void invalidate(InodeId id);
  void set_entry(InodeId directory, const std::string& name, std::optional<fs::Child> child);
  std::optional<fs::Child> resolve(InodeId directory, const Found& found, const std::string& name);
  void lose_name(const fs::Child& child, const FileName& place);
  void follow_moves(const Watcher::News& news);
  void expire();
  std::uint64_t new_version() { return random_() | 1U; }

  const Folder& folder_;
  FileTable& files_;
  const bool exclusive_;
  Watcher watcher_;
  std::unordered_map<InodeId, Node> nodes_;
  std::unordered_set<InodeId> changed_;
  std::unordered_set<InodeId> written_here_;  // Since the last catch_up(), which will hear of it.
  std::deque<std::pair<Instant, InodeId>> expiries_;
  std::deque<std::pair<Instant, InodeId>>
      nameless_;  // They keep their numbers, in case a rename is yet to be heard of.
  Instant now_;
  bool warned_ = false;
  std::mt19937_64 random_{read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t)))};
};

}  // namespace hither::server
