#include "server/exported/trail.h"

#include <fcntl.h>
#include <unistd.h>

#include "base/bytes.h"
#include "chunk/checksum.h"

namespace hither::server {
namespace {

constexpr std::size_t kHeaderSize = 2 * sizeof(std::uint64_t);

/// So that nothing which an earlier use of the file left behind passes for a mark.
std::uint64_t checksum_at(std::string_view mark, std::uint64_t offset) {
  return chunk::checksum(mark, offset);
}

}  // namespace

Result<Trail> Trail::open(const std::string& path) {
  HITHER_ASSIGN(Descriptor file, open_file(path, O_WRONLY | O_CREAT));
  const std::string boot = read_file("/proc/sys/kernel/random/boot_id").value_or("");
  return Trail(path, std::move(file), boot.empty() ? to_hex(random_bytes(kHeaderSize)) : boot);
}

Result<std::vector<proto::TrailMark>> Trail::read(std::uint64_t store_version) const {
  HITHER_ASSIGN(const std::string all, read_file(path_));
  std::vector<proto::TrailMark> marks;
  for (std::string_view rest = all; rest.size() >= kHeaderSize;) {
    const std::string_view bytes = rest.substr(kHeaderSize, read_big_endian<std::uint64_t>(rest));
    proto::TrailMark mark;
    if (read_big_endian<std::uint64_t>(rest.substr(kHeaderSize / 2)) !=
            checksum_at(bytes, all.size() - rest.size()) ||
        !mark.ParseFromString(std::string(bytes)) || mark.boot() != boot_ ||
        mark.store_version() != store_version) {
      break;
    }
    marks.push_back(std::move(mark));
    rest.remove_prefix(kHeaderSize + bytes.size());
  }
  return marks;
}

Result<void> Trail::append(proto::TrailMark& mark) {
  mark.set_boot(boot_);
  const std::string bytes = mark.SerializeAsString();
  std::string record;
  append_big_endian<std::uint64_t>(record, bytes.size());
  append_big_endian(record, checksum_at(bytes, end_));
  record += bytes;
  HITHER_TRY(write_at(file_, end_, record));
  end_ += record.size();
  return {};
}

/// The file keeps its room, so that a full disk does not stop the removals that would cure it.
void Trail::clear() { end_ = 0; }

}  // namespace hither::server
