#include "client/journal_segment.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <limits>

#include "base/bytes.h"
#include "base/formats.h"
#include "chunk/checksum.h"

// docs/formats/journal.md gives the layout.
namespace hither::client {
namespace {

constexpr std::string_view kMagic = "HITHERJL";
constexpr std::uint32_t kVersion = formats::kJournal;
constexpr std::size_t kSaltOffset = 12;
constexpr std::size_t kHeaderSize = 20;

constexpr std::size_t kLengthsSize = 8;
constexpr std::size_t kFramingSize = 16;

constexpr std::uint64_t kFullSize = 32 * kMiB;

std::uint64_t record_checksum(std::uint64_t seed, std::string_view lengths, std::string_view record,
                              std::string_view data) {
  return chunk::checksum(data, chunk::checksum(record, chunk::checksum(lengths, seed)));
}

/// One system call, unless that falls short: then plain writes finish the job or learn the reason.
Result<void> write_together(const Descriptor& file, std::uint64_t offset,
                            const std::array<std::string_view, 3>& parts) {
  std::array<iovec, 3> vectors{};
  std::ranges::transform(parts, vectors.begin(), [](std::string_view part) {
    return iovec{.iov_base = const_cast<char*>(part.data()), .iov_len = part.size()};
  });
  const ssize_t written = pwritev(file.get(), vectors.data(), vectors.size(), static_cast<off_t>(offset));
  if (written < 0 && errno != EINTR) {
    return fail_with_errno("cannot write");
  }
  auto done = static_cast<std::size_t>(std::max<ssize_t>(written, 0));
  for (const std::string_view part : parts) {
    const std::size_t skipped = std::min(done, part.size());
    HITHER_TRY(write_at(file, offset + skipped, part.substr(skipped)));
    done -= skipped;
    offset += part.size();
  }
  return {};
}

Failure fail_on(const std::string& path, const Error& error) {
  return fail(error.code, "journal " + path + ": " + error.describe());
}

Result<void> read_into(std::string& bytes, const Descriptor& file, const std::string& path,
                       std::uint64_t offset, std::size_t length) {
  bytes.resize(length);
  if (const auto got = read_at(file, offset, bytes); !got) {
    return fail_on(path, got.error());
  }
  return {};
}

}  // namespace

JournalSegment::JournalSegment(std::string path, Descriptor file, std::uint64_t start)
    : path_(std::move(path)),
      file_(std::make_shared<const Descriptor>(std::move(file))),
      start_(start),
      end_(start),
      durable_end_(start) {}

Result<std::shared_ptr<JournalSegment>> JournalSegment::create(const std::string& path, std::uint64_t start) {
  HITHER_ASSIGN(Descriptor file, open_file(path, O_RDWR | O_CREAT | O_TRUNC));
  auto segment = std::make_shared<JournalSegment>(path, std::move(file), start);
  segment->salt_ = read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t)));
  return segment;
}

Result<std::shared_ptr<JournalSegment>> JournalSegment::open(const std::string& path, std::uint64_t start) {
  HITHER_ASSIGN(Descriptor file, open_file(path, O_RDONLY));
  struct stat status{};
  if (fstat(file.get(), &status) != 0) {
    return fail_with_errno("cannot read " + path);
  }
  auto segment = std::make_shared<JournalSegment>(path, std::move(file), start);
  segment->sealed_ = true;
  segment->found_size_ = static_cast<std::uint64_t>(status.st_size);

  std::string header;
  HITHER_TRY(read_into(header, *segment->file_, path, 0,
                       std::min<std::uint64_t>(kHeaderSize, segment->found_size_)));
  if (header.size() < kSaltOffset || !header.starts_with(kMagic)) {
    return segment;
  }
  if (read_big_endian<std::uint32_t>(header.substr(kMagic.size())) > kVersion) {
    return fail(ENOTSUP,
                "the journal " + path +
                    " is from a newer release of Hither, so mount with that release to send its changes");
  }
  if (header.size() == kHeaderSize) {
    segment->salt_ = read_big_endian<std::uint64_t>(header.substr(kSaltOffset));
  }
  return segment;
}

Result<void> JournalSegment::replay(const Journal::Visitor& visit) {
  std::string framing;
  std::string body;
  for (std::uint64_t offset = kHeaderSize; salt_ && offset + kFramingSize <= found_size_;
       offset = end_ - start_) {
    HITHER_TRY(read_into(framing, *file_, path_, offset, kFramingSize));
    const std::string_view lengths = std::string_view(framing).substr(0, kLengthsSize);
    const auto record_length = read_big_endian<std::uint32_t>(lengths);
    const auto data_length = read_big_endian<std::uint32_t>(lengths.substr(sizeof record_length));
    const std::uint64_t body_length = std::uint64_t{record_length} + data_length;
    if (body_length > found_size_ - offset - kFramingSize) {
      break;
    }
    HITHER_TRY(read_into(body, *file_, path_, offset + kFramingSize, body_length));
    const std::string_view record = std::string_view(body).substr(0, record_length);
    const std::string_view data = std::string_view(body).substr(record_length);
    if (read_big_endian<std::uint64_t>(framing.substr(kLengthsSize)) !=
        record_checksum(*salt_ + start_ + offset, lengths, record, data)) {
      break;
    }
    last_data_position_ = start_ + offset + kFramingSize + record_length;
    end_ = last_data_position_ + data_length;
    HITHER_TRY(visit(record, last_data_position_, data_length));
  }
  return {};
}

Result<std::uint64_t> JournalSegment::append(std::string_view record, std::string_view data) {
  HITHER_CHECK(!sealed_ && std::max(record.size(), data.size()) <= std::numeric_limits<std::uint32_t>::max());
  std::string framing;
  if (end_ == start_) {
    framing = kMagic;
    append_big_endian(framing, kVersion);
    append_big_endian(framing, *salt_);
  }
  const std::size_t header_size = framing.size();
  append_big_endian(framing, static_cast<std::uint32_t>(record.size()));
  append_big_endian(framing, static_cast<std::uint32_t>(data.size()));
  append_big_endian(framing, record_checksum(*salt_ + end_ + header_size,
                                             std::string_view(framing).substr(header_size), record, data));

  if (const auto written = write_together(*file_, end_ - start_, {framing, record, data}); !written) {
    // Truncating only gives the space back. If it fails too, what stays is an ordinary torn tail.
    std::ignore = ftruncate(file_->get(), static_cast<off_t>(end_ - start_));
    sealed_ = true;
    return fail_on(path_, written.error());
  }
  last_data_position_ = end_ + framing.size() + record.size();
  end_ = last_data_position_ + data.size();
  sealed_ = end_ - start_ >= kFullSize;
  return last_data_position_;
}

Result<void> JournalSegment::sync(std::uint64_t end) {
  const std::scoped_lock guard(sync_mutex_);
  if (durable_end_ >= end) {
    return {};
  }
  if (!sync_error_ && TEMP_FAILURE_RETRY(fdatasync(file_->get())) != 0) {
    sync_error_ = fail_with_errno("cannot sync " + path_).error();
  }
  if (sync_error_) {
    return fail(*sync_error_);
  }
  durable_end_ = end;
  return {};
}

}  // namespace hither::client
