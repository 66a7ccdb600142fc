// Checks one version of a volume: counts everything afresh, and compares that with what is recorded.

#include <sys/stat.h>

#include "base/log.h"
#include "fs/limits.h"
#include "server/chunked/keys.h"
#include "server/chunked/workbench.h"

namespace hither::server {
namespace {

constexpr int kMostListed = 1000;

std::int64_t minus(std::uint64_t counted, std::uint64_t recorded) {
  return static_cast<std::int64_t>(counted - recorded);
}

class Checker {
 public:
  Checker(const Workbench& bench, const CheckOptions& options, kv::Version version)
      : bench_(bench),
        options_(options),
        walk_{.store = bench.metadata, .at = version, .progress = bench.progress} {}

  Result<proto::CheckReport> run() {
    HITHER_TRY(each<proto::Inode>("reading inodes", 'i', &Checker::note_inode));
    HITHER_TRY(each<proto::Entry>("checking names", 'e', &Checker::check_entry));
    HITHER_TRY(each<proto::Pin>("reading pins", 'p', &Checker::note_pin));
    HITHER_TRY(each<proto::Object>("checking objects", 'o', &Checker::check_object));
    HITHER_TRY(each<proto::Span>("checking manifests", 'm', &Checker::count_span));
    HITHER_TRY(each<proto::ChunkLocation>("checking chunks", 'c', &Checker::check_chunk));
    HITHER_TRY(check_counts());
    if (records_lost_) {
      // The counts are then all that keeps their content from being collected.
      report_.set_repairable(0);
    }
    if (!bad_chunks_.empty()) {
      HITHER_TRY(each<proto::Span>("finding damaged files", 'm', &Checker::find_damage));
    }
    HITHER_TRY(name_damaged_files());
    if (options_.repair && report_.repairable() != 0) {
      HITHER_TRY(bench_.step([this](Coordinator& coordinator) { coordinator.repair(repairs_); }));
      report_.set_repaired(true);
    }
    report_.set_inodes(inodes_.size());
    report_.set_objects(objects_.size());
    return report_;
  }

 private:
  struct Counts {
    std::uint64_t links = 0;
    std::uint64_t entries = 0;
    std::uint64_t allocated = 0;
  };
  struct Inode {
    Counts recorded;
    Counts counted;
    std::uint64_t size = 0;
    InodeId parent{};
    std::uint32_t type = 0;
    std::uint32_t names = 0;
    bool pinned = false;
  };
  struct Object {
    std::uint64_t recorded_live = 0;
    std::uint64_t counted_live = 0;
    bool whole = true;
  };
  struct Use {
    std::uint64_t spans = 0;
    std::uint32_t plain_length = 0;
  };

  template <typename Message>
  Result<void> each(std::string_view activity, char kind,
                    Result<void> (Checker::*visit)(std::string_view, const Message&)) {
    return walk_.rows(activity, kind, [&](const kv::Row& row) -> Result<void> {
      // Counts that left out an unreadable record would be wrong, so it ends the check.
      HITHER_ASSIGN(const Message message, parse_row<Message>(row));
      return (this->*visit)(row.key, message);
    });
  }

  void problem(std::string sentence, bool repairable = false) {
    report_.set_problem_count(report_.problem_count() + 1);
    report_.set_repairable(report_.repairable() + (repairable ? 1 : 0));
    if (report_.problems_size() < kMostListed) {
      report_.add_problems(std::move(sentence));
    }
  }

  void file_problem(InodeId id, std::string_view what, bool repairable = false) {
    problem(fmt::format("{} {}", id == kRootInode ? "/" : path_of(id), what), repairable);
  }

  Inode* find(InodeId id) {
    const auto found = inodes_.find(id);
    return found == inodes_.end() ? nullptr : &found->second;
  }

  Result<void> note_inode(std::string_view key, const proto::Inode& record) {
    inodes_[InodeId{keys::number_in(key, 0)}] = {
        .recorded = {record.links(), record.entries(), record.allocated()},
        .size = record.size(),
        .parent = InodeId{record.parent()},
        .type = record.mode() & S_IFMT};
    return {};
  }

  Result<void> note_pin(std::string_view key, const proto::Pin& /*pin*/) {
    if (Inode* inode = find(InodeId{keys::number_in(key, 0)})) {
      inode->pinned = true;
    }
    return {};
  }

  Result<void> check_entry(std::string_view key, const proto::Entry& entry) {
    const InodeId directory_id{keys::number_in(key, 0)};
    const std::string_view name = keys::name_in_entry(key);
    const auto wrong = [&](std::string_view how) {
      problem(fmt::format("the name {}/{} {}", path_of(directory_id), printable(name), how));
    };
    Inode* directory = find(directory_id);
    Inode* child = find(InodeId{entry.inode()});
    if (directory == nullptr || !S_ISDIR(directory->type)) {
      wrong("is in something that is not a directory");
    } else {
      ++directory->counted.entries;
      directory->counted.links += S_ISDIR(entry.type()) ? 1 : 0;
    }
    if (key != keys::entry(directory_id, name)) {
      wrong("is filed in the wrong place");
    }
    if (child == nullptr) {
      wrong("leads to an inode that is missing");
      return {};
    }
    ++child->names;
    if (child->type != entry.type() ||
        (S_ISDIR(child->type) && (child->parent != directory_id || child->names > 1))) {
      wrong("disagrees with its inode");
    }
    return {};
  }

  Result<void> check_object(std::string_view key, const proto::Object& record) {
    const std::string name(keys::name_in(key));
    const Result<std::string> end = bench_.objects.get(name, record.bytes(), 0);
    objects_[name] = {.recorded_live = record.bytes() - record.dead_bytes(), .whole = end.has_value()};
    if (!end) {
      problem(end.error().describe());
    }
    return {};
  }

  Result<void> count_span(std::string_view key, const proto::Span& span) {
    const InodeId id{keys::number_in(key, 0)};
    Inode* file = find(id);
    std::uint64_t end = 0;
    bool sound = file != nullptr && S_ISREG(file->type);
    for (const proto::Extent& message : span.extents()) {
      const fs::Extent extent = fs::from_message(message);
      uses_[extent.chunk].plain_length = extent.chunk_length;
      sound = sound && extent.offset >= end && extent.end() <= file->size &&
              extent.source + extent.length <= extent.chunk_length;
      end = extent.end();
      if (file != nullptr) {
        file->counted.allocated += extent.length;
      }
    }
    for (const std::string& digest : chunks_in(span)) {
      ++uses_[as_digest(digest)].spans;
    }
    if (!sound) {
      file_problem(id, "has a manifest that does not fit it");
      damaged_files_.insert(id);
    }
    return {};
  }

  Result<void> check_chunk(std::string_view key, const proto::ChunkLocation& location) {
    const std::string digest(keys::name_in(key));
    report_.set_chunks(report_.chunks() + 1);
    const auto used = uses_.extract(as_digest(digest));
    const Use use = used ? used.mapped() : Use{.plain_length = location.plain_length()};
    if (use.spans != location.references()) {
      problem(fmt::format("chunk {} has {} references, and records {}", to_hex(digest), use.spans,
                          location.references()),
              true);
      repairs_.references.emplace_back(digest, minus(use.spans, location.references()));
      references_unexplained_ |= use.spans < location.references();
    } else if (use.spans == 0) {
      HITHER_ASSIGN(const auto queued,
                    bench_.metadata.get(keys::queued(location.released(), digest), walk_.at));
      if (!queued) {
        problem(fmt::format("chunk {} is unused, and not on the queue", to_hex(digest)), true);
        repairs_.references.emplace_back(digest, 0);
      }
    }

    const auto object = objects_.find(location.object());
    if (object != objects_.end()) {
      object->second.counted_live += location.stored_length();
    }
    const bool suspect = object == objects_.end() || !object->second.whole ||
                         !bench_.chunks.notes().is_sound(digest, location);
    Result<void> sound;
    if (options_.verify_data || suspect) {
      HITHER_ASSIGN(sound, verify(digest, location));
    }
    if (sound && use.plain_length != location.plain_length()) {
      sound = fail(EIO, "a manifest gives it another length");
    }
    // Nobody is harmed by damage to garbage, and no writer will deduplicate against it now.
    if (!sound && use.spans != 0) {
      problem(fmt::format("chunk {} in the object {} is unusable: {}", to_hex(digest), location.object(),
                          sound.error().describe()));
      bad_chunks_.insert(as_digest(digest));
    }
    return {};
  }

  /// The outer error ends the check, and the inner one is the verdict, which the index is told.
  Result<Result<void>> verify(const std::string& digest, const proto::ChunkLocation& location) {
    HITHER_TRY(bench_.progress(fmt::format("checking chunks: {}", report_.chunks())));
    const Result<std::string> stored = bench_.chunks.read(location);
    const Result<std::uint32_t> verified =
        stored ? chunk::verify(*stored, as_digest(digest)) : fail(stored.error());
    if (verified.has_value() != bench_.chunks.notes().is_sound(digest, location)) {
      HITHER_TRY(bench_.step([&](Coordinator& coordinator) {
        bench_.chunks.notes().forget_damage(digest);
        coordinator.index().set_damaged(digest, location.object(), !verified);
      }));
    }
    return Result<Result<void>>(std::in_place, verified ? Result<void>() : fail(verified.error()));
  }

  Result<void> check_counts() {
    for (const auto& [digest, use] : uses_) {
      problem(fmt::format("chunk {} is not in the index", to_hex(digest.view())));
      records_lost_ = true;
      bad_chunks_.insert(digest);
    }
    for (const auto& [name, object] : objects_) {
      if (object.counted_live != object.recorded_live) {
        problem(fmt::format("the object {} holds {} live bytes, and records {}", name, object.counted_live,
                            object.recorded_live),
                true);
        repairs_.dead_bytes.emplace_back(name, minus(object.recorded_live, object.counted_live));
      }
    }
    std::uint64_t bytes = 0;
    for (auto& [id, inode] : inodes_) {
      check_inode(id, inode);
      bytes += inode.counted.allocated;
    }
    HITHER_ASSIGN(const auto row, bench_.metadata.get(keys::usage(), walk_.at));
    HITHER_ASSIGN(const auto usage,
                  parse_row<proto::Usage>({.key = keys::usage(), .bytes = row ? row->bytes : ""}));
    repairs_.used_bytes = minus(bytes, usage.bytes());
    repairs_.used_inodes = minus(inodes_.size(), usage.inodes());
    if (repairs_.used_bytes != 0 || repairs_.used_inodes != 0) {
      problem(fmt::format("the volume holds {} bytes in {} inodes, and records {} in {}", bytes,
                          inodes_.size(), usage.bytes(), usage.inodes()),
              true);
    }
    return {};
  }

  void check_inode(InodeId id, Inode& inode) {
    const bool named = inode.names != 0 || id == kRootInode;
    if (!named && inode.recorded.links != 0) {
      // It may be someone's only copy of something, so its count stays as it is.
      file_problem(id, "has lost its name");
      damaged_files_.insert(id);
      return;
    }
    if (named && S_ISDIR(inode.type) && !reaches_root(id)) {
      file_problem(id, "cannot be reached from the root");
    }
    if (inode.counted.allocated < inode.recorded.allocated && references_unexplained_) {
      records_lost_ = true;
      damaged_files_.insert(id);
    }
    inode.counted.links = S_ISDIR(inode.type) && named ? inode.counted.links + 2 : inode.names;
    const Repairs::Inode repair{.id = id,
                                .links = minus(inode.counted.links, inode.recorded.links),
                                .entries = minus(inode.counted.entries, inode.recorded.entries),
                                .allocated = minus(inode.counted.allocated, inode.recorded.allocated)};
    if (repair.links != 0 || repair.entries != 0 || repair.allocated != 0) {
      file_problem(id,
                   fmt::format("has {} links, {} entries and {} bytes, and records {}, {} and {}",
                               inode.counted.links, inode.counted.entries, inode.counted.allocated,
                               inode.recorded.links, inode.recorded.entries, inode.recorded.allocated),
                   true);
      repairs_.inodes.push_back(repair);
    } else if (!named && !inode.pinned) {
      file_problem(id, "is unlinked, and open nowhere", true);
      repairs_.inodes.push_back(repair);
    }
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

  Result<void> find_damage(std::string_view key, const proto::Span& span) {
    if (std::ranges::any_of(span.extents(), [this](const auto& one) {
          return bad_chunks_.contains(as_digest(one.chunk()));
        })) {
      damaged_files_.insert(InodeId{keys::number_in(key, 0)});
    }
    return {};
  }

  /// By the entries, since a file's own record knows only one of its names, which may be gone.
  Result<void> name_damaged_files() {
    if (damaged_files_.empty()) {
      return {};
    }
    HITHER_TRY(each<proto::Entry>("naming damaged files", 'e', &Checker::name_if_damaged));
    for (const InodeId id : damaged_files_) {
      if (const Inode* inode = find(id); inode == nullptr || inode->names == 0) {
        list_damaged(path_of(id));
      }
    }
    std::ranges::sort(*report_.mutable_damaged_files());
    return {};
  }

  Result<void> name_if_damaged(std::string_view key, const proto::Entry& entry) {
    if (damaged_files_.contains(InodeId{entry.inode()})) {
      list_damaged(path_of(InodeId{keys::number_in(key, 0)}) + "/" + printable(keys::name_in_entry(key)));
    }
    return {};
  }

  void list_damaged(std::string path) {
    log::error("damaged file: {}", path);
    report_.set_damaged_file_count(report_.damaged_file_count() + 1);
    if (report_.damaged_files_size() < kMostListed) {
      report_.add_damaged_files(std::move(path));
    }
  }

  /// Empty for the root.
  std::string path_of(InodeId id) {
    std::string path;
    for (std::size_t depth = 0; id != kRootInode && depth < fs::kMaximumDepth; ++depth) {
      const auto row = bench_.metadata.get(keys::inode(id), walk_.at).value_or(std::nullopt);
      proto::Inode record;
      if (!row || !record.ParseFromString(row->bytes) || record.links() == 0) {
        return fmt::format("(inode {}){}", raw(id), path);
      }
      path.insert(0, "/" + printable(record.name()));
      id = InodeId{record.parent()};
    }
    return path;
  }

  static chunk::Digest as_digest(std::string_view bytes) {
    return chunk::Digest::from_bytes(bytes).value_or(chunk::Digest());
  }

  const Workbench& bench_;
  const CheckOptions& options_;
  RowWalk walk_;
  std::unordered_map<InodeId, Inode> inodes_;
  std::unordered_map<std::string, Object> objects_;
  std::unordered_map<chunk::Digest, Use> uses_;
  std::unordered_set<chunk::Digest> bad_chunks_;
  std::unordered_set<InodeId> damaged_files_;
  bool references_unexplained_ = false;
  bool records_lost_ = false;
  Repairs repairs_;
  proto::CheckReport report_;
};

}  // namespace

Result<proto::CheckReport> check_volume(const Workbench& bench, const CheckOptions& options) {
  HITHER_ASSIGN(const Coordinator::Standing standing, bench.standing());
  return Checker(bench, options, standing.latest).run();
}

}  // namespace hither::server
