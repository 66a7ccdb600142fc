#include "sdk/messages.h"

#include <sys/stat.h>

#include "fs/time.h"

namespace hither::sdk {

proto::Place to_place(const Path& path) {
  proto::Place place;
  place.set_inode(path.inode);
  place.set_version(path.version);
  if (const std::size_t first = path.text.find_first_not_of('/'); first != std::string::npos) {
    place.set_path(path.text.substr(first, path.text.find_last_not_of('/') + 1 - first));
  }
  return place;
}

proto::Command command_at(const Path& path) {
  proto::Command command;
  *command.mutable_place() = to_place(path);
  return command;
}

Kind kind_of(std::uint32_t mode) {
  switch (mode & S_IFMT) {
    case S_IFREG:
      return Kind::kFile;
    case S_IFDIR:
      return Kind::kFolder;
    case S_IFLNK:
      return Kind::kLink;
    default:
      return Kind::kOther;
  }
}

Entry to_entry(const proto::Item& item) {
  const proto::Inode& record = item.record();
  Entry entry{.name = item.name(),
              .kind = kind_of(record.mode()),
              .mode = record.mode(),
              .links = record.links(),
              .user = static_cast<std::uint32_t>(record.user()),
              .group = static_cast<std::uint32_t>(record.group()),
              .size = record.size(),
              .modified = fs::to_timespec(record.modified()),
              .target = record.target(),
              .generation = item.generation(),
              .producer = record.origin().producer(),
              .content_type = record.origin().content_type(),
              .digest = record.origin().digest()};
  entry.place.inode = item.inode();
  entry.place.version = item.version();
  return entry;
}

std::vector<std::string> unreachable_in(const proto::Outcome& outcome) {
  return {outcome.unreachable().begin(), outcome.unreachable().end()};
}

}  // namespace hither::sdk
