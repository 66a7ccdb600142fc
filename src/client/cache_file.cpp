#include "client/cache_file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <ctime>
#include <filesystem>
#include <utility>

#include "base/bytes.h"
#include "chunk/checksum.h"
#include "chunk/stored_chunk.h"

// docs/formats/cache.md gives the layout.
namespace hither::client {
namespace {

constexpr std::uint64_t kVersion = 1;
constexpr std::size_t kSlotHeaderSize = 12;

constexpr std::uint64_t kUsualBlockSize = 4 * kKiB;
constexpr std::uint64_t kInodeAndNameCost = 512;

struct SlotHeader {
  std::uint32_t length = 0;
  std::uint64_t checksum = 0;
};

std::string path_of(const std::string& folder, const chunk::Digest& digest) {
  return folder + "/" + to_hex(digest.view());
}

std::optional<chunk::Digest> digest_named(std::string_view name) {
  std::string bytes;
  for (std::size_t at = 0; at + 2 <= name.size(); at += 2) {
    std::uint8_t byte = 0;
    std::from_chars(name.data() + at, name.data() + at + 2, byte, 16);
    append_big_endian(bytes, byte);
  }
  return to_hex(bytes) == name ? chunk::Digest::from_bytes(bytes) : std::nullopt;
}

/// Not open_file(), whose error message would be most of the cost of a miss.
Descriptor open_quietly(const std::string& path, int flags) {
  return Descriptor(open(path.c_str(), flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK, 0600));
}

/// Not make_folders(), which syncs.
void make_folders_without_sync(const std::string& folder) {
  std::filesystem::path made;
  for (const auto& part : std::filesystem::path(folder)) {
    made /= part;
    mkdir(made.c_str(), 0700);
  }
}

std::uint64_t cost_of(const struct stat& status) {
  return (static_cast<std::uint64_t>(status.st_blocks) * S_BLKSIZE) + kInodeAndNameCost;
}

std::uint64_t slot_checksum(std::string_view plain, const chunk::Digest& digest, std::uint32_t index) {
  return chunk::checksum(plain, chunk::checksum(digest.view(), kVersion << 32U | index));
}

std::uint64_t slot_offset(std::uint32_t index, std::uint32_t largest_frame) {
  return index * (kSlotHeaderSize + largest_frame);
}

std::optional<SlotHeader> read_slot_header(const Descriptor& file, std::uint32_t index,
                                           std::uint32_t largest_frame) {
  std::array<char, kSlotHeaderSize> bytes{};
  if (!read_at(file, slot_offset(index, largest_frame), bytes)) {
    return std::nullopt;
  }
  const std::string_view view(bytes.data(), bytes.size());
  const SlotHeader header{.length = read_big_endian<std::uint32_t>(view),
                          .checksum = read_big_endian<std::uint64_t>(view.substr(sizeof(std::uint32_t)))};
  return header.length > 0 && header.length <= largest_frame ? std::optional(header) : std::nullopt;
}

}  // namespace

std::optional<CacheFile> CacheFile::open(const std::string& folder, const chunk::Digest& digest,
                                         std::uint32_t largest_frame) {
  Descriptor file = open_quietly(path_of(folder, digest), O_RDWR);
  return file ? std::optional(CacheFile(std::move(file), digest, largest_frame)) : std::nullopt;
}

std::optional<CacheFile> CacheFile::create(const std::string& folder, const chunk::Digest& digest,
                                           std::uint32_t largest_frame) {
  const std::string path = path_of(folder, digest);
  Descriptor file = open_quietly(path, O_RDWR | O_CREAT);
  if (!file && errno == ENOENT) {
    make_folders_without_sync(folder);
    file = open_quietly(path, O_RDWR | O_CREAT);
  }
  return file ? std::optional(CacheFile(std::move(file), digest, largest_frame)) : std::nullopt;
}

void CacheFile::remove(const std::string& folder, const chunk::Digest& digest) {
  unlink(path_of(folder, digest).c_str());
}

std::vector<CacheFile::Listed> CacheFile::list(const std::string& folder) {
  struct Dated {
    std::pair<std::int64_t, std::int64_t> used;
    Listed file;
  };
  std::vector<Dated> found;
  std::error_code error;
  for (std::filesystem::directory_iterator next(folder, error), end; !error && next != end;
       next.increment(error)) {
    const auto digest = digest_named(next->path().filename().native());
    struct stat status{};
    if (digest && lstat(next->path().c_str(), &status) == 0 && S_ISREG(status.st_mode)) {
      found.push_back({.used = {status.st_mtim.tv_sec, status.st_mtim.tv_nsec},
                       .file = {.digest = *digest, .cost = cost_of(status)}});
    }
  }
  std::ranges::sort(found, {}, &Dated::used);
  std::vector<Listed> files(found.size());
  std::ranges::transform(found, files.begin(), &Dated::file);
  return files;
}

std::uint64_t CacheFile::estimate_cost(std::span<const std::string_view> frames) {
  std::uint64_t cost = kUsualBlockSize + kInodeAndNameCost;
  for (const std::string_view frame : frames) {
    cost += kSlotHeaderSize + frame.size();
  }
  return cost;
}

bool CacheFile::holds(std::uint32_t index) const {
  return read_slot_header(file_, index, largest_frame_).has_value();
}

PlainFrame CacheFile::read(std::uint32_t index) const {
  const auto header = read_slot_header(file_, index, largest_frame_);
  if (!header) {
    return nullptr;
  }
  auto plain = std::make_shared<std::string>();
  plain->resize_and_overwrite(header->length, [&](char* room, std::size_t /*capacity*/) {
    return read_at(file_, slot_offset(index, largest_frame_) + kSlotHeaderSize, {room, header->length})
               ? header->length
               : 0;
  });
  if (plain->empty() || slot_checksum(*plain, digest_, index) != header->checksum) {
    std::ignore = write_at(file_, slot_offset(index, largest_frame_), std::string(kSlotHeaderSize, '\0'));
    return nullptr;
  }
  return plain;
}

Result<void> CacheFile::write(std::uint32_t first, std::span<const std::string_view> frames) const {
  for (std::uint32_t index = first; const std::string_view frame : frames) {
    HITHER_CHECK(frame.size() <= largest_frame_);
    std::string header;
    append_big_endian(header, static_cast<std::uint32_t>(frame.size()));
    append_big_endian(header, slot_checksum(frame, digest_, index));
    // The header goes last, so that a reader does not take a slot that is being filled for a damaged one.
    HITHER_TRY(write_at(file_, slot_offset(index, largest_frame_) + kSlotHeaderSize, frame));
    HITHER_TRY(write_at(file_, slot_offset(index, largest_frame_), header));
    ++index;
  }
  return {};
}

void CacheFile::touch() const {
  // The kernel's own stamps move in ticks, which would leave neighbouring uses unordered.
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  const std::array times = {now, now};
  futimens(file_.get(), times.data());
}

Result<std::uint64_t> CacheFile::cost() const {
  struct stat status{};
  if (fstat(file_.get(), &status) != 0) {
    return fail_with_errno("cannot measure a cache file");
  }
  return cost_of(status);
}

}  // namespace hither::client
