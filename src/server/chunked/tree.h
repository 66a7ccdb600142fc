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
#include "server/chunked/recutter.h"
#include "server/sessions/leased_tree.h"

namespace hither::server {

/// How much of a file one record of its manifest describes.
inline constexpr std::uint64_t kSpanSize = 64 * kMiB;

/// The digests of the chunks that a span names, sorted, each once.
std::vector<std::string> chunks_in(const proto::Span& span);

/// A volume's inodes, entries, manifests and pins, over its records. In the past it has no pins,
/// quotas or snapshots. Not thread-safe.
class Tree final : public LeasedTree, public fs::Transaction {
 public:
  using SpanId = std::pair<InodeId, std::uint64_t>;

  /// Hears of each inode that is read, or changed.
  using Observer = std::function<void(InodeId, bool changed)>;

  Tree(Records& records, ChunkIndex& index);

  Result<void> apply(SessionId session, const proto::Operation& operation) override;

  /// Null if there is none. Lasts until the inode is deleted, or the next trim(), write_out() or undoing.
  const proto::Inode* inode(InodeId id) override;

  /// Keeps the cache of inodes small during a long walk.
  void trim();

  /// Reads in one go what inode() is about to be asked for.
  void load(std::vector<InodeId> ids) override;

  /// A shelf's entries also have the snapshot's version and time.
  std::optional<proto::Entry> entry(InodeId directory, std::string_view name) override;

  /// Adds a snapshot to the directory's shelf, or takes one away.
  void set_snapshot(InodeId directory, std::string_view name, const std::optional<proto::Entry>& snapshot);

  proto::Page page(InodeId directory, fs::Cookie from, std::size_t limit) override;

  void describe_manifest(InodeId file, std::uint64_t from, std::size_t limit, proto::Lease& lease) override {
    describe_manifest(file, from, limit, lease, kv::kLatest);
  }
  void describe_manifest(InodeId file, std::uint64_t from, std::size_t limit, proto::Lease& lease,
                         kv::Version at);

  /// The spans that writes have left with crumbs since the last call.
  std::set<SpanId> take_crumbled() { return std::exchange(crumbled_, {}); }
  std::vector<Crumbs> crumbs_in(const SpanId& span);

  /// With a recut of one span's crumbs. Leaves those whose new chunk is not in the index.
  void replace_crumbs(InodeId file, const Recut& recut);

  std::string path_of(InodeId id) override;
  std::vector<Name> names_of(InodeId file, const proto::Inode& record) override;

  bool is_within(InodeId directory, InodeId outer);

  /// The directory of each name of a file that has had several.
  std::vector<InodeId> directories_naming(InodeId file);

  /// A file with several names can have them under different quotas, and counts against one. It is a stray
  /// once no name is left there, and this is where it belongs.
  std::optional<QuotaId> home_of_stray(InodeId file);
  std::vector<InodeId> take_strays() { return std::exchange(strays_, {}); }

  /// With all that it counts for.
  void move_to_quota(InodeId id, QuotaId quota);

  /// The past keeps the content of a deleted inode up to `needed_until`, or else up to now.
  void unpin(SessionId session, InodeId id, std::optional<kv::Version> needed_until);
  void unpin(SessionId session, InodeId id) override { unpin(session, id, std::nullopt); }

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
  void stop_observing() { observer_ = nullptr; }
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
  std::uint64_t hits_ = 0;  // Of `inodes_`, since they were last added to the figures.

  // Of the operation being applied.
  SessionId session_{};
  bool began_changes_ = false;
  fs::Manifest manifest_;
  std::map<std::uint64_t, std::vector<std::string>> spans_;  // With the chunks that each named before.
};

}  // namespace hither::server
