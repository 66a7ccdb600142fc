#include "server/chunked/differ.h"

#include <sys/stat.h>

#include <algorithm>

#include "fs/time.h"

namespace hither::server {
namespace {

constexpr std::size_t kEntriesInStep = 1024;
constexpr std::size_t kExtentsInStep = 65536;
constexpr std::size_t kEntriesInReply = 131072;
constexpr std::size_t kBytesInReply = 1 * kMiB;

using Kind = proto::Difference;

bool same_extent(const proto::Extent& one, const proto::Extent& other) {
  return fs::from_message(one) == fs::from_message(other);
}

class Differ {
 public:
  explicit Differ(const TwoTrees& trees) : trees_(trees) {}

  Result<proto::Comparison> run(InodeId folder, const std::string& after) {
    if (after.empty()) {
      const fs::Child top{.inode = folder, .type = S_IFDIR};
      HITHER_TRY(visit({.before = top, .after = top}, ""));
    } else if (!unvisited_.ParseFromString(after)) {
      return fail(EINVAL, "that is not a place in a comparison");
    }
    auto& directories = *unvisited_.mutable_directories();
    for (std::size_t seen = 0; !directories.empty() && seen < kEntriesInReply && bytes_ < kBytesInReply;
         ++seen) {
      const proto::Unvisited::Directory directory = std::move(*directories.rbegin());
      directories.RemoveLast();
      fs::Cookie cookie = directory.cookie();
      const std::vector<Pair> pairs =
          trees_.next_pairs(InodeId{directory.before()}, InodeId{directory.after()}, cookie);
      if (cookie != fs::kEndCookie) {
        (*directories.Add() = directory).set_cookie(cookie);
      }
      for (const Pair& pair : pairs) {
        HITHER_TRY(visit(pair, directory.path().empty() ? pair.name : directory.path() + "/" + pair.name));
      }
      seen += pairs.size();
    }
    if (!directories.empty()) {
      result_.set_after(unvisited_.SerializeAsString());
    }
    return std::move(result_);
  }

 private:
  Result<void> visit(const Pair& pair, const std::string& path) {
    const auto directory_in = [](const std::optional<fs::Child>& child) {
      return child && S_ISDIR(child->type) ? raw(child->inode) : 0;
    };
    if (directory_in(pair.before) != 0 || directory_in(pair.after) != 0) {
      proto::Unvisited::Directory& directory = *unvisited_.add_directories();
      directory.set_before(directory_in(pair.before));
      directory.set_after(directory_in(pair.after));
      directory.set_path(path);
    }
    if (pair.before && pair.after) {
      return visit_both(*pair.before, *pair.after, path);
    }
    if (pair.before) {
      add(Kind::REMOVED, path, pair.before->type);
    } else if (pair.after) {
      add(Kind::ADDED, path, pair.after->type);
    }
    return {};
  }

  Result<void> visit_both(const fs::Child& before, const fs::Child& after, const std::string& path) {
    HITHER_ASSIGN(const proto::Inode* old_record, trees_.before.read(before.inode));
    HITHER_ASSIGN(const proto::Inode* new_record, trees_.after.read(after.inode));
    if (before.type != after.type ||
        (!S_ISDIR(after.type) && !trees_.same_content(before.inode, after.inode))) {
      add(Kind::MODIFIED, path, after.type);
    } else if (!same_attributes(*old_record, *new_record)) {
      add(Kind::ATTRIBUTES, path, after.type);
    }
    return {};
  }

  void add(Kind::Kind kind, const std::string& path, std::uint32_t type) {
    proto::Difference& difference = *result_.add_differences();
    difference.set_kind(kind);
    difference.set_path(path.empty() ? "." : path);
    difference.set_type(type);
    bytes_ += difference.ByteSizeLong();
  }

  const TwoTrees& trees_;
  proto::Unvisited unvisited_;
  proto::Comparison result_;
  std::size_t bytes_ = 0;
};

}  // namespace

std::vector<Pair> TwoTrees::next_pairs(InodeId directory_before, InodeId directory_after,
                                       fs::Cookie& cookie) const {
  before.trim();
  after.trim();
  const auto page_of = [from = cookie](Tree& tree, InodeId directory) {
    proto::Page page;
    page.mutable_cookies()->set_end(fs::kEndCookie);
    if (const proto::Inode* record = directory == kNoInode ? nullptr : tree.inode(directory);
        record != nullptr && record->entries() != 0) {
      page = tree.page(directory, from, kEntriesInStep);
      tree.load_entries(page);
    }
    return page;
  };
  const proto::Page old_page = page_of(before, directory_before);
  const proto::Page new_page = page_of(after, directory_after);
  cookie = std::min(old_page.cookies().end(), new_page.cookies().end());

  std::map<std::string_view, Pair> by_name;
  const auto take = [&](const proto::Page& page, std::optional<fs::Child> Pair::* side) {
    for (const proto::Entry& entry : page.entries()) {
      if (page.cookies().end() == cookie || fs::cookie_of(entry.name()) < cookie) {
        by_name[entry.name()].*side = {.inode = InodeId{entry.inode()}, .type = entry.type()};
      }
    }
  };
  take(old_page, &Pair::before);
  take(new_page, &Pair::after);
  std::vector<Pair> pairs;
  pairs.reserve(by_name.size());
  for (const auto& [name, pair] : by_name) {
    pairs.emplace_back(pair).name = name;
  }
  return pairs;
}

bool TwoTrees::same_content(InodeId inode_before, InodeId inode_after) const {
  const proto::Inode& one = *before.inode(inode_before);
  const proto::Inode& other = *after.inode(inode_after);
  if ((one.mode() & S_IFMT) != (other.mode() & S_IFMT) || one.size() != other.size() ||
      one.allocated() != other.allocated() || one.target() != other.target() ||
      one.device() != other.device()) {
    return false;
  }
  if (one.allocated() == 0 ||
      (inode_before == inode_after && one.generation().session() == other.generation().session() &&
       one.generation().operation() == other.generation().operation())) {
    return true;
  }
  for (std::uint64_t from = 0; from != fs::kEndOfFile;) {
    proto::Lease old_part;
    proto::Lease new_part;
    before.describe_manifest(inode_before, from, kExtentsInStep, old_part);
    after.describe_manifest(inode_after, from, kExtentsInStep, new_part);
    from = old_part.manifest().end();
    if (from != new_part.manifest().end() ||
        !std::ranges::equal(old_part.extents(), new_part.extents(), same_extent)) {
      return false;
    }
  }
  return true;
}

bool same_attributes(const proto::Inode& one, const proto::Inode& other) {
  const auto same = [](const proto::Attribute& first, const proto::Attribute& second) {
    return first.name() == second.name() && first.value() == second.value();
  };
  return one.mode() == other.mode() && one.user() == other.user() && one.group() == other.group() &&
         std::ranges::is_permutation(one.attributes(), other.attributes(), same) &&
         (S_ISDIR(one.mode()) || fs::is_same(one.modified(), other.modified()));
}

void Comparer::work() {
  Past before(store_, chunks_, plan_.before);
  Past now(store_, chunks_, plan_.now);
  const TwoTrees trees{before.tree, now.tree};
  page_ = Differ(trees).run(plan_.folder, plan_.after);
  for (const Past* past : {&before, &now}) {
    if (const Result<void> health = past->records.health(); !health) {
      page_ = fail(health.error());
    }
  }
  if (page_) {
    page_->set_version(plan_.now);
  }
}

}  // namespace hither::server
