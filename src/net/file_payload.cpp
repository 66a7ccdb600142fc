#include "net/file_payload.h"

#include <fcntl.h>
#include <fmt/core.h>

namespace hither::net {
namespace {

/// Copying less costs no more than the extra packet, and would keep many files open for a slow peer.
constexpr std::size_t kLeastForSendfile = 32 * kKiB;

Result<void> append(std::string& bytes, const PayloadPart& part) {
  const auto* range = std::get_if<FileRange>(&part);
  if (range == nullptr) {
    bytes += std::get<std::string>(part);
    return {};
  }
  bytes.resize(bytes.size() + range->length);
  return read_at(*range->file, range->offset, std::span(bytes).last(range->length));
}

/// Checks that the range is there, and has the disk read it now, and not on the network's thread.
Result<void> load(const FileRange& range) {
  posix_fadvise(range.file->get(), static_cast<off_t>(range.offset), static_cast<off_t>(range.length),
                POSIX_FADV_WILLNEED);
  char last = 0;
  return read_at(*range.file, range.offset + range.length - 1, {&last, 1});
}

Result<void> prepare_to_carry(PayloadPart& part) {
  const auto* range = std::get_if<FileRange>(&part);
  if (range == nullptr) {
    return {};
  }
  if (range->length >= kLeastForSendfile) {
    return load(*range);
  }
  std::string bytes;
  HITHER_TRY(append(bytes, part));
  part = std::move(bytes);
  return {};
}

}  // namespace

std::size_t size_of(const PayloadPart& part) {
  const auto* range = std::get_if<FileRange>(&part);
  return range != nullptr ? range->length : std::get<std::string>(part).size();
}

Result<void> send_with_files(Connection& connection, Frame frame, std::vector<PayloadPart> parts) {
  std::size_t size = frame.message.size() + frame.payload.size();
  for (const PayloadPart& part : parts) {
    size += std::min(size_of(part), kMaximumFrameSize + 1);
  }
  if (size > kMaximumFrameSize) {
    return fail(EMSGSIZE, fmt::format("a frame holds at most {} bytes", kMaximumFrameSize));
  }
  if (auto* carrier = dynamic_cast<FileCarrier*>(&connection);
      carrier != nullptr && carrier->carries_files()) {
    for (PayloadPart& part : parts) {
      HITHER_TRY(prepare_to_carry(part));
    }
    carrier->send_parts(std::move(frame), std::move(parts));
    return {};
  }
  frame.payload.reserve(size - frame.message.size());
  for (const PayloadPart& part : parts) {
    HITHER_TRY(append(frame.payload, part));
  }
  connection.send(std::move(frame));
  return {};
}

}  // namespace hither::net
