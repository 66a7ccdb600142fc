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
#include "server/chunked/records.h"
#include "server/chunked/recutter.h"

namespace hither::server {

/// A volume's inodes, entries, manifests and pins, over its records. Not thread-safe.
class Tree final : public fs::Transaction {
 public:
  using Pins = std::map<SessionId, proto::Pin>;
  using SpanId = std::pair<InodeId, std::uint64_t>;

  explicit Tree(Records& records);

  /// fs::apply() on this tree.
  Result<void> apply(SessionId session, const proto::Operation& operation);

  /// Null if there is none. Lasts until the inode is deleted, or the next write_out() or roll_back().
  const proto::Inode* inode(InodeId id);

  /// Reads in one go what inode() is about to be asked for.
  void load(std::vector<InodeId> ids);

  std::optional<fs::Child> child(InodeId directory, std::string_view name);

  /// About `limit` entries, from the cookie `from` on.
  proto::Page page(InodeId directory, fs::Cookie from, std::size_t limit);

  /// Puts up to `limit` extents, from the offset `from` on, into a lease's manifest.
  void describe_manifest(InodeId file, std::uint64_t from, std::size_t limit, proto::Lease& lease,
                         kv::Version at = kv::kLatest);

  /// The spans that writes have left with crumbs since the last call.
  std::set<SpanId> take_crumbled() { return std::exchange(crumbled_, {}); }
  std::vector<Crumbs> crumbs_in(const SpanId& span);

  /// With a recut of one span's crumbs, whose chunks are in the index.
  void replace_crumbs(InodeId file, const Recut& recut);

  /// For people: by the names that the inode and its directories were last given.
  std::string path_of(InodeId id);

  Pins pins_on(InodeId id);
  std::vector<InodeId> pinned_by(SessionId session);
  /// True if it changes the session's locks.
  bool pin(SessionId session, const proto::Pin& pin);

  /// Deletes the inode if it has no name and this was its last pin.
  void unpin(SessionId session, InodeId id);

  [[nodiscard]] const proto::Usage& usage() const { return usage_; }

  /// Since the last write_out().
  [[nodiscard]] const std::unordered_set<InodeId>& changed() const { return changed_; }

  /// The inodes that have been deleted since the last call.
  std::vector<InodeId> take_deleted() { return std::exchange(deleted_, {}); }

  /// Hands the changes to the records, for their next commit.
  void write_out();

  /// Forgets what has changed since the records' last commit, here and in them.
  void roll_back();

  Result<const proto::Inode*> read(InodeId id) override;
  Result<std::optional<fs::Child>> find(InodeId directory, std::string_view name) override;
  Result<void> read_manifest(const proto::Write& write) override;
  Result<void> begin_changes() override { return {}; }
  proto::Inode& edit(InodeId id) override;
  proto::Inode& add(InodeId id) override;
  void set_entry(InodeId directory, std::string_view name, std::optional<fs::Child> child) override;
  std::int64_t edit_manifest(const proto::Write& write) override;
  void orphan(InodeId id, bool open) override;

 private:
  void read_spans(InodeId file, std::uint64_t from, std::uint64_t to);
  void load_span(InodeId file, std::uint64_t offset);
  void write_spans(InodeId file);
  void delete_if_unused(InodeId id);

  Records& records_;
  proto::Usage usage_;
  std::unordered_map<InodeId, std::optional<proto::Inode>> inodes_;
  std::unordered_set<InodeId> changed_;
  std::vector<InodeId> deleted_;
  std::set<SpanId> crumbled_;
  std::unordered_set<InodeId> maybe_pinned_;  // Spares most inodes a scan.

  // Of the operation being applied.
  SessionId session_{};
  fs::Manifest manifest_;
  std::set<std::uint64_t> spans_;
};

}  // namespace hither::server
