// Checks one version of a volume: counts everything afresh, and compares that with what is recorded. This
// file has the tree of the present, and the audits have the rest.

#include <fmt/core.h>
#include <sys/stat.h>

#include "fs/inode_numbers.h"
#include "server/chunked/quota_audit.h"
#include "server/chunked/snapshot_audit.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

InodeId inode_in(std::string_view key) { return InodeId{keys::number_in(key, 0)}; }

class Checker {
 public:
  Checker(const Workbench& bench, const CheckOptions& options, kv::Version version)
      : bench_(bench),
        options_(options),
        findings_{.walk = {.store = bench.metadata, .at = version, .progress = bench.progress}},
        chunks_(bench, options.verify_data, findings_) {}

  Result<proto::CheckReport> run() {
    HITHER_TRY(read_tree());
    HITHER_TRY(chunks_.run());
    HITHER_TRY(check_inodes());
    if (chunks_.any_damaged()) {
      HITHER_TRY(each<proto::Span>("finding damaged files", 'm', &Checker::find_damage));
    }
    HITHER_TRY(name_damaged_files());
    HITHER_TRY(audit_snapshots(chunks_, findings_));

    proto::CheckReport& report = findings_.report;
    std::ranges::sort(*report.mutable_damaged_files());
    report.set_inodes(inodes_.size());
    if (manifest_lost_ || chunks_.any_unindexed()) {
      // The counts are then all that keeps their content from being collected.
      report.set_repairable(0);
    }
    if (options_.repair && report.repairable() != 0) {
      HITHER_TRY(bench_.step([this](Coordinator& coordinator) { coordinator.repair(findings_.repairs); }));
      report.set_repaired(true);
    }
    return report;
  }

 private:
  struct Counts {
    std::uint64_t links = 0;
    std::uint64_t entries = 0;
    std::uint64_t allocated = 0;
    std::uint64_t snapshots = 0;
  };
  struct Inode {
    Counts recorded;
    Counts counted;
    std::uint64_t size = 0;
    InodeId parent{};
    QuotaId quota{};
    std::uint32_t type = 0;
    std::uint32_t names = 0;
    bool has_quota = false;
    bool linked = false;
    bool pinned = false;
  };

  Result<void> read_tree() {
    const RowWalk& walk = findings_.walk;
    HITHER_TRY(walk.rows("looking for unfinished clones", 'g', [this](const kv::Row& row) {
      staged_.insert(keys::number_in(row.key, 0));
      return Result<void>();
    }));
    HITHER_TRY(walk.rows("reading the index of names", 'h', [this](const kv::Row& row) {
      if (!is_staged(row.key)) {
        indexed_names_.insert(row.key);
      }
      return Result<void>();
    }));
    HITHER_TRY(each<proto::Inode>("reading inodes", 'i', &Checker::note_inode));
    HITHER_TRY(each<proto::Entry>("checking names", 'e', &Checker::check_entry));
    for (const std::string& key : indexed_names_) {
      note_misindexed(
          {inode_in(key), InodeId{keys::number_in(key, 1)}, std::string(keys::name_in_entry(key))},
          "is in the index of linked files, and should not be");
    }
    HITHER_TRY(each<proto::Pin>("reading pins", 'p', &Checker::note_pin));
    return walk.messages<proto::Span>("checking manifests", 'm',
                                      [this](std::string_view key, const proto::Span& span) {
                                        chunks_.count(span);
                                        if (!is_staged(key)) {
                                          check_span(inode_in(key), span);
                                        }
                                      });
  }

  /// An unfinished clone is in no tree and under no quota. Only its references to chunks count.
  [[nodiscard]] bool is_staged(std::string_view key) const {
    return staged_.contains(fs::range_of(inode_in(key)));
  }

  /// Counts that left out an unreadable record would be wrong, so one ends the check.
  template <typename Message>
  Result<void> each(std::string_view activity, char kind,
                    void (Checker::*visit)(std::string_view, const Message&)) {
    return findings_.walk.messages<Message>(activity, kind,
                                            [&](std::string_view key, const Message& message) {
                                              if (!is_staged(key)) {
                                                (this->*visit)(key, message);
                                              }
                                            });
  }

  Inode* find(InodeId id) {
    const auto found = inodes_.find(id);
    return found == inodes_.end() ? nullptr : &found->second;
  }

  void note_inode(std::string_view key, const proto::Inode& record) {
    inodes_[inode_in(key)] = {
        .recorded = {record.links(), record.entries(), record.allocated(), record.snapshots()},
        .size = record.size(),
        .parent = InodeId{record.parent()},
        .quota = QuotaId{record.quota()},
        .type = record.mode() & S_IFMT,
        .has_quota = record.has_quota(),
        .linked = record.linked()};
  }

  void note_pin(std::string_view key, const proto::Pin& /*pin*/) {
    if (Inode* inode = find(inode_in(key))) {
      inode->pinned = true;
    }
  }

  void name_problem(InodeId directory, std::string_view name, std::string_view what,
                    bool repairable = false) {
    const std::string shelf = fs::is_shelf(directory) ? fmt::format("/{}", fs::kShelfName) : "";
    findings_.problem(fmt::format("the name {}{}/{} {}", findings_.path_of(fs::owner_of_shelf(directory)),
                                  shelf, printable(name), what),
                      repairable);
  }

  void note_misindexed(Repairs::Name name, std::string_view what) {
    name_problem(name.directory, name.name, what, true);
    findings_.repairs.names.push_back(std::move(name));
  }

  void check_entry(std::string_view key, const proto::Entry& entry) {
    const InodeId directory_id = inode_in(key);
    const std::string_view name = keys::name_in_entry(key);
    if (key != keys::entry(directory_id, name)) {
      name_problem(directory_id, name, "is filed in the wrong place");
    }
    Inode* directory = find(fs::owner_of_shelf(directory_id));
    if (directory == nullptr || !S_ISDIR(directory->type)) {
      name_problem(directory_id, name, "is in something that is not a directory");
    } else if (fs::is_shelf(directory_id)) {
      ++directory->counted.snapshots;
    } else {
      ++directory->counted.entries;
      directory->counted.links += S_ISDIR(entry.type()) ? 1 : 0;
    }
    if (!fs::is_shelf(directory_id)) {
      check_child(directory_id, name, entry);
    } else if (fs::shelf_of(InodeId{entry.inode()}) != directory_id) {
      name_problem(directory_id, name, "leads to another folder");
    }
  }

  void check_child(InodeId directory_id, std::string_view name, const proto::Entry& entry) {
    const InodeId id{entry.inode()};
    Inode* child = find(id);
    if (child == nullptr) {
      name_problem(directory_id, name, "leads to an inode that is missing");
      return;
    }
    ++child->names;
    if (child->type != entry.type() || (S_ISDIR(child->type) && child->parent != directory_id) ||
        (child->names > 1 && !child->linked)) {
      name_problem(directory_id, name, "disagrees with its inode");
    }
    if (child->linked) {
      // Its quota may be that of another name, even of one that has gone.
      if (indexed_names_.erase(keys::name(id, directory_id, name)) == 0) {
        note_misindexed({id, directory_id, std::string(name)}, "is missing from the index of linked files");
      }
    } else if (const Inode* directory = find(directory_id);
               directory != nullptr &&
               child->quota != (directory->has_quota ? QuotaId{raw(directory_id)} : directory->quota)) {
      name_problem(directory_id, name, "counts against another quota than its folder's");
    }
  }

  void check_span(InodeId id, const proto::Span& span) {
    Inode* file = find(id);
    std::uint64_t end = 0;
    bool sound = file != nullptr && S_ISREG(file->type);
    for (const proto::Extent& message : span.extents()) {
      const fs::Extent extent = fs::from_message(message);
      sound = sound && extent.offset >= end && extent.end() <= file->size &&
              extent.source + extent.length <= extent.chunk_length;
      end = extent.end();
      if (file != nullptr) {
        file->counted.allocated += extent.length;
      }
    }
    if (!sound) {
      findings_.file_problem(id, "has a manifest that does not fit it");
      damaged_files_.insert(id);
    }
  }

  Result<void> check_inodes() {
    QuotaAudit quotas(findings_);
    for (auto& [id, inode] : inodes_) {
      check_inode(id, inode);
      if (id != kRootInode) {
        quotas.count(id, inode.quota, inode.has_quota, inode.counted.allocated);
      }
    }
    return quotas.run();
  }

  void check_inode(InodeId id, Inode& inode) {
    const bool named = inode.names != 0 || id == kRootInode;
    if (!named && inode.recorded.links != 0) {
      // It may be someone's only copy of something, so its count stays as it is.
      findings_.file_problem(id, "has lost its name");
      damaged_files_.insert(id);
      return;
    }
    if (named && S_ISDIR(inode.type) && !reaches_root(id)) {
      findings_.file_problem(id, "cannot be reached from the root");
    }
    if (inode.counted.allocated < inode.recorded.allocated && chunks_.any_unexplained_references()) {
      manifest_lost_ = true;
      damaged_files_.insert(id);
    }
    inode.counted.links = S_ISDIR(inode.type) && named ? inode.counted.links + 2 : inode.names;
    check_counts(id, inode, named || inode.pinned);
  }

  void check_counts(InodeId id, const Inode& inode, bool in_use) {
    const Counts& counted = inode.counted;
    const Counts& recorded = inode.recorded;
    const Repairs::Inode repair{.id = id,
                                .links = minus(counted.links, recorded.links),
                                .entries = minus(counted.entries, recorded.entries),
                                .allocated = minus(counted.allocated, recorded.allocated),
                                .snapshots = minus(counted.snapshots, recorded.snapshots)};
    std::string what;
    if (repair.links != 0 || repair.entries != 0 || repair.allocated != 0) {
      what = fmt::format("has {} links, {} entries and {} bytes, and records {}, {} and {}", counted.links,
                         counted.entries, counted.allocated, recorded.links, recorded.entries,
                         recorded.allocated);
    } else if (repair.snapshots != 0) {
      what = fmt::format("has {} snapshots, and records {}", counted.snapshots, recorded.snapshots);
    } else if (!in_use) {
      what = "is unlinked, and open nowhere";
    } else {
      return;
    }
    findings_.file_problem(id, what, true);
    findings_.repairs.inodes.push_back(repair);
  }

  bool reaches_root(InodeId id) {
    for (std::size_t depth = 0; id != kRootInode && depth < inodes_.size(); ++depth) {
      const Inode* directory = find(id);
      if (directory == nullptr || directory->names == 0) {
        return false;
      }
      id = directory->parent;
    }
    return id == kRootInode;
  }

  void find_damage(std::string_view key, const proto::Span& span) {
    if (chunks_.is_damaged(span)) {
      damaged_files_.insert(inode_in(key));
    }
  }

  /// By the entries, since a file's own record knows only one of its names, which may be gone.
  Result<void> name_damaged_files() {
    if (damaged_files_.empty()) {
      return {};
    }
    HITHER_TRY(each<proto::Entry>("naming damaged files", 'e', &Checker::name_if_damaged));
    for (const InodeId id : damaged_files_) {
      if (const Inode* inode = find(id); inode == nullptr || inode->names == 0) {
        findings_.damaged_file(findings_.path_of(id));
      }
    }
    return {};
  }

  void name_if_damaged(std::string_view key, const proto::Entry& entry) {
    if (!fs::is_shelf(inode_in(key)) && damaged_files_.contains(InodeId{entry.inode()})) {
      findings_.damaged_file(findings_.path_of(inode_in(key)) + "/" + printable(keys::name_in_entry(key)));
    }
  }

  const Workbench& bench_;
  const CheckOptions& options_;
  Findings findings_;
  ChunkAudit chunks_;
  std::unordered_map<InodeId, Inode> inodes_;
  std::set<std::uint64_t> staged_;
  std::set<std::string> indexed_names_;  // Those that no entry has accounted for yet.
  std::unordered_set<InodeId> damaged_files_;
  bool manifest_lost_ = false;
};

}  // namespace

Result<proto::CheckReport> check_volume(const Workbench& bench, const CheckOptions& options) {
  const std::shared_ptr<void> history = bench.chunks.notes().keep_index_history();
  HITHER_ASSIGN(const Coordinator::Standing standing, bench.standing());
  return Checker(bench, options, standing.latest).run();
}

}  // namespace hither::server
