#pragma once

#include <map>
#include <set>
#include <unordered_map>
#include <unordered_set>
#include <vector>

#include "fs/manifest.h"
#include "fs/names.h"
#include "fs/transaction.h"
#include "proto/wire.pb.h"
#include "server/chunked/change_log.h"
#include "server/chunked/chunk_index.h"
#include "server/chunked/quota_book.h"
#include "server/chunked/records.h"
#include "server/chunked/recutter.h"

namespace hither::server {

/// How much of a file one record of its manifest describes.
inline constexpr std::uint64_t kSpanSize = 64 * kMiB;

/// The digests of the chunks that a span names, sorted, each once.
std::vector<std::string> chunks_in(const proto::Span& span);

/// A volume's inodes, entries, manifests and pins, over its records. In the past it has no pins,
/// quotas or snapshots. Not thread-safe.
class Tree final : public fs::Transaction {
 public:
  using Pins = std::map<SessionId, proto::Pin>;
  using SpanId = std::pair<InodeId, std::uint64_t>;

  /// Hears of each inode that is read, or changed.
  using Observer = std::function<void(InodeId, bool changed)>;

  Tree(Records& records, ChunkIndex& index);
  Tree(const Tree&) = delete;
  Tree& operator=(const Tree&) = delete;

  /// fs::apply() on this tree.
  Result<void> apply(SessionId session, const proto::Operation& operation);

  /// Null if there is none. Lasts until the inode is deleted, or the next trim(), write_out() or undoing.
  const proto::Inode* inode(InodeId id);

  /// Keeps the cache of inodes small during a long walk.
  void trim();

  /// Reads in one go what inode() is about to be asked for.
  void load(std::vector<InodeId> ids);
  void load(const proto::Page& page);

  std::optional<fs::Child> child(InodeId directory, std::string_view name);

  /// A shelf's entries also have the snapshot's version and time.
  std::optional<proto::Entry> entry(InodeId directory, std::string_view name);

  /// Adds a snapshot to the directory's shelf, or takes one away.
  void set_snapshot(InodeId directory, std::string_view name, const std::optional<proto::Entry>& snapshot);

  /// About `limit` entries, from the cookie `from` on.
  proto::Page page(InodeId directory, fs::Cookie from, std::size_t limit);

  /// Puts up to `limit` extents, from the offset `from` on, into a lease's manifest.
  void describe_manifest(InodeId file, std::uint64_t from, std::size_t limit, proto::Lease& lease,
                         kv::Version at = kv::kLatest);

  /// The spans that writes have left with crumbs since the last call.
  std::set<SpanId> take_crumbled() { return std::exchange(crumbled_, {}); }
  std::vector<Crumbs> crumbs_in(const SpanId& span);

  /// With a recut of one span's crumbs. Leaves those whose new chunk is not in the index.
  void replace_crumbs(InodeId file, const Recut& recut);

  /// For people: by the names that the inode and its directories were last given. Empty for the root.
  std::string path_of(InodeId id);

  bool is_within(InodeId directory, InodeId outer);

  /// The directory of each name of a file that has had several.
  std::vector<InodeId> directories_naming(InodeId file);

  /// A file with several names can have them under different quotas, and counts against one. It is a stray
  /// once no name is left there, and this is where it belongs.
  std::optional<QuotaId> home_of_stray(InodeId file);
  std::vector<InodeId> take_strays() { return std::exchange(strays_, {}); }

  /// With all that it counts for.
  void move_to_quota(InodeId id, QuotaId quota);

  Pins pins_on(InodeId id);
  std::vector<InodeId> pinned_by(SessionId session);
  /// True if it changes the session's locks.
  bool pin(SessionId session, const proto::Pin& pin);

  /// Deletes the inode if it has no name and this was its last pin. The past then keeps its content up to
  /// `needed_until`, or else up to now.
  void unpin(SessionId session, InodeId id, std::optional<kv::Version> needed_until = std::nullopt);

  /// Every pin of the volume.
  std::vector<std::pair<InodeId, SessionId>> all_pins();

  /// For repairs.
  void delete_if_unused(InodeId id, std::optional<kv::Version> needed_until = std::nullopt);

  [[nodiscard]] const proto::Usage& usage() const { return quotas_.at(kVolumeQuota).usage(); }
  QuotaBook& quotas() { return quotas_; }
  [[nodiscard]] const QuotaBook& quotas() const { return quotas_; }
  ChangeLog& log() { return log_; }

  /// What operations have added under each quota since the last call, not counting what they freed.
  Amounts take_spent() { return std::exchange(spent_, {}); }

  /// Since the last write_out().
  [[nodiscard]] const std::unordered_set<InodeId>& changed() const { return changed_; }

  /// The inodes that have been deleted since the last call.
  std::vector<InodeId> take_deleted() { return std::exchange(deleted_, {}); }

  /// Hands the changes to the records, for their next commit.
  void write_out(const proto::Time& now);

  /// Forgets what has changed since the records' last commit, here and in them.
  void roll_back();

  /// As in Records.
  void begin_attempt(const proto::Time& now, Observer observer = nullptr);
  void keep_attempt();
  void undo_attempt();

  Result<const proto::Inode*> read(InodeId id) override;
  Result<std::optional<fs::Child>> find(InodeId directory, std::string_view name) override;
  Result<void> read_manifest(const proto::Write& write) override;
  Result<void> begin_changes() override;
  proto::Inode& edit(InodeId id) override;
  proto::Inode& add(InodeId id) override;
  void set_entry(InodeId directory, std::string_view name, std::optional<fs::Child> child) override;
  std::int64_t edit_manifest(const proto::Write& write) override;
  void charge(QuotaId quota, fs::Amount amount) override;
  void orphan(InodeId id, bool open) override;

 private:
  const proto::Inode* peek(InodeId id);
  std::optional<proto::Inode> make_shelf(InodeId directory);
  std::optional<proto::Inode> as_shown(std::optional<proto::Inode> record);
  void note_change(InodeId id);
  void reload();
  void read_spans(InodeId file, std::uint64_t from, std::uint64_t to);
  void load_span(InodeId file, std::uint64_t offset);
  void write_spans(InodeId file);

  Records& records_;
  ChunkIndex& index_;
  QuotaBook quotas_;
  ChangeLog log_;
  Observer observer_;
  Amounts spent_;
  std::size_t deleted_before_attempt_ = 0;
  std::unordered_map<InodeId, std::optional<proto::Inode>> inodes_;
  std::unordered_set<InodeId> changed_;
  std::vector<InodeId> deleted_;
  std::set<SpanId> crumbled_;
  std::vector<InodeId> strays_;
  std::unordered_set<InodeId> maybe_pinned_;  // Spares most inodes a scan.

  // Of the operation being applied.
  SessionId session_{};
  bool began_changes_ = false;
  fs::Manifest manifest_;
  std::map<std::uint64_t, std::vector<std::string>> spans_;  // With the chunks that each named before.
};

}  // namespace hither::server
