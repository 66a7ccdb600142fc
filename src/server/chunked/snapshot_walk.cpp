#include "server/chunked/snapshot_walk.h"

#include <sys/stat.h>

#include <unordered_set>

#include "proto/records.pb.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

Result<std::vector<Held>> read_children(const RowWalk& walk, const Held& directory,
                                        std::span<const kv::Row> page) {
  std::vector<Held> children;
  std::vector<std::string> wanted;
  for (const kv::Row& row : page) {
    HITHER_ASSIGN(const auto entry, parse_row<proto::Entry>(row));
    children.push_back({.id = InodeId{entry.inode()},
                        .type = entry.type(),
                        .path = directory.path + "/" + printable(keys::name_in_entry(row.key))});
    wanted.push_back(keys::inode(children.back().id));
  }
  HITHER_ASSIGN(auto rows, walk.store.get_many(wanted, walk.at));
  for (std::size_t index = 0; index < children.size(); ++index) {
    children[index].row = std::move(rows[index]);
  }
  return children;
}

}  // namespace

Result<void> walk_snapshot(const RowWalk& walk, std::string_view activity, InodeId folder,
                           const std::function<Result<void>(const Held&)>& visit) {
  HITHER_ASSIGN(auto top, walk.store.get(keys::inode(folder), walk.at));
  std::vector<Held> unvisited{{.id = folder, .type = S_IFDIR, .row = std::move(top)}};
  std::unordered_set<InodeId> found{folder};
  while (!unvisited.empty()) {
    Held directory = std::move(unvisited.back());
    unvisited.pop_back();
    const auto visit_page = [&](std::span<const kv::Row> page) -> Result<void> {
      directory.entries += page.size();
      HITHER_ASSIGN(std::vector<Held> children, read_children(walk, directory, page));
      for (Held& child : children) {
        if (!S_ISDIR(child.type)) {
          HITHER_TRY(visit(child));
        } else if (found.insert(child.id).second) {
          unvisited.push_back(std::move(child));
        }
      }
      return {};
    };
    HITHER_TRY(walk.pages(activity, keys::entries(directory.id, 0),
                          keys::entries(directory.id, fs::kEndCookie), visit_page));
    HITHER_TRY(visit(directory));
  }
  return {};
}

}  // namespace hither::server
