#include "client/chunk_upload.h"

#include <algorithm>

#include "base/bytes.h"
#include "net/messages.h"

namespace hither::client {
namespace {

constexpr std::size_t kPartBytes = 512 * kKiB;

}  // namespace

ChunkUpload::ChunkUpload(BulkPool& bulk, proto::PutChunks chunks, std::string payload, Form form) {
  const auto bytes = std::make_shared<const std::string>(std::move(payload));
  const auto upload = read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t)));
  const std::size_t step = form == Form::kInParts ? kPartBytes : bytes->size();
  for (std::size_t offset = 0; offset < bytes->size(); offset += step) {
    if (form == Form::kInParts) {
      chunks.mutable_part()->set_upload(upload);
      chunks.mutable_part()->set_offset(static_cast<std::uint32_t>(offset));
    }
    auto promise = std::make_shared<std::promise<Result<net::Frame>>>();
    replies_.push_back(promise->get_future());
    bulk.upload(net::make_frame(proto::VERB_PUT_CHUNKS, chunks), bytes, offset,
                std::min(step, bytes->size() - offset),
                [promise](Result<net::Frame> got) { promise->set_value(std::move(got)); });
  }
}

Result<bool> ChunkUpload::wait() {
  bool stored = false;
  for (auto& reply : std::exchange(replies_, {})) {
    HITHER_ASSIGN(const net::Frame frame, reply.get());
    HITHER_ASSIGN(const auto put, net::parse<proto::ChunksPut>(frame));
    stored |= !put.incomplete();
  }
  return stored;
}

}  // namespace hither::client
