#include "server/chunked/command_notes.h"

namespace hither::server {
namespace {

std::string joined(std::string path, std::string_view rest) {
  path = path == "/" ? "" : path;
  for (const std::string& name : fs::names_in(rest)) {
    path += "/" + name;
  }
  return path.empty() ? "/" : path;
}

}  // namespace

std::string path_in_volume(PlaceFinder& places, const proto::Place& place) {
  constexpr std::size_t kLongestPath = 4096;
  const InodeId start = place.inode() <= raw(kRootInode) ? places.top() : InodeId{place.inode()};
  return joined(places.tree_at(0).raw_path_of(start), std::string_view(place.path()).substr(0, kLongestPath));
}

void record(const audit::Recorder& audit, const proto::Command& command, const std::string& path) {
  for (const proto::Publication& item : command.publish().items()) {
    audit.record("change.publish", {{"path", joined(path, item.path())}, {"bytes", item.size()}});
  }
  if (command.has_clone_from()) {
    audit.record("change.clone", {{"path", path}});
  } else if (command.has_create_snapshot()) {
    audit.record("snapshot.create", {{"path", path}, {"snapshot", command.create_snapshot()}});
  } else if (command.has_delete_snapshot()) {
    audit.record("snapshot.delete", {{"path", path}, {"snapshot", command.delete_snapshot()}});
  } else if (command.has_restore_snapshot()) {
    audit.record("snapshot.restore", {{"path", path}, {"snapshot", command.restore_snapshot()}});
  } else if (command.has_set_quota()) {
    const proto::SetQuota& limits = command.set_quota();
    std::vector<audit::Field> fields{{"path", path}};
    if (limits.has_bytes()) {
      fields.emplace_back("bytes", limits.bytes());
    }
    if (limits.has_inodes()) {
      fields.emplace_back("inodes", limits.inodes());
    }
    audit.record("quota.set", fields);
  }
}

}  // namespace hither::server
