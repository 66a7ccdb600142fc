#include "server/chunked/snapshot_audit.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include "server/chunked/snapshot_walk.h"
#include "server/chunked/snapshots.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

/// Takes the snapshots oldest first, and reads a file's manifest again only if the file has changed.
class SnapshotAudit {
 public:
  SnapshotAudit(ChunkAudit& chunks, Findings& findings) : chunks_(chunks), findings_(findings) {}

  Result<void> check(const FolderSnapshot& one) {
    const kv::Version version = one.snapshot.version();
    top_ = fmt::format("{}/{}/{}", findings_.path_of(one.folder), fs::kShelfName,
                       printable(one.snapshot.name()));
    if (version > findings_.walk.at) {
      findings_.problem(top_ + " names a version that is still to come");
      findings_.damaged_file(top_);
      return {};
    }
    const RowWalk past{.store = findings_.walk.store, .at = version, .progress = findings_.walk.progress};
    activity_ = "checking " + top_;
    return walk_snapshot(past, activity_, one.folder, [&](const Held& held) -> Result<void> {
      HITHER_ASSIGN(const bool whole, is_whole(past, held));
      if (!whole) {
        findings_.damaged_file(top_ + held.path);
      }
      return {};
    });
  }

 private:
  struct File {
    kv::Version written = 0;
    ChunkAudit::Verdict verdict;
  };

  Result<bool> is_whole(const RowWalk& past, const Held& held) {
    proto::Inode record;
    if (!held.row || !record.ParseFromString(held.row->bytes) || (record.mode() & S_IFMT) != held.type) {
      note_loss(held, "its inode");
      return false;
    }
    if (held.entries < record.entries()) {
      note_loss(held, "some of its entries");
      return false;
    }
    if (record.allocated() == 0) {
      return true;
    }
    File& file = files_[held.id];
    if (file.written != held.row->version || past.at >= file.verdict.kept_until) {
      file.written = held.row->version;
      HITHER_ASSIGN(file.verdict, check_manifest(past, held, record.allocated()));
    }
    return !file.verdict.damaged;
  }

  Result<ChunkAudit::Verdict> check_manifest(const RowWalk& past, const Held& held,
                                             std::uint64_t recorded_bytes) {
    ChunkAudit::Verdict verdict;
    std::uint64_t bytes = 0;
    HITHER_TRY(past.rows(activity_, keys::span(held.id, 0), keys::span(held.id, fs::kEndOfFile),
                         [&](const kv::Row& row) {
                           const auto span = parse_row<proto::Span>(row).value_or(proto::Span());
                           for (const proto::Extent& extent : span.extents()) {
                             bytes += extent.length();
                           }
                           const ChunkAudit::Verdict part = chunks_.check_past(span, past.at);
                           verdict.damaged |= part.damaged;
                           verdict.kept_until = std::min(verdict.kept_until, part.kept_until);
                           return Result<void>();
                         }));
    if (bytes < recorded_bytes) {
      note_loss(held, "some of its manifest");
      verdict.damaged = true;
    }
    return verdict;
  }

  void note_loss(const Held& held, std::string_view what) {
    findings_.problem(fmt::format("{}{} has lost {}", top_, held.path, what));
  }

  ChunkAudit& chunks_;
  Findings& findings_;
  std::unordered_map<InodeId, File> files_;

  // Of the snapshot in hand.
  std::string top_;
  std::string activity_;
};

}  // namespace

Result<void> audit_snapshots(ChunkAudit& chunks, Findings& findings) {
  Records records = Records::as_of(findings.walk.store, findings.walk.at);
  const std::vector<FolderSnapshot> snapshots = list_snapshots(records);
  HITHER_TRY(records.health());
  findings.report.set_snapshots(snapshots.size());
  SnapshotAudit audit(chunks, findings);
  for (const FolderSnapshot& one : snapshots) {
    HITHER_TRY(audit.check(one));
  }
  return {};
}

}  // namespace hither::server
