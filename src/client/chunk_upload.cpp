#include "client/chunk_upload.h"

#include "base/bytes.h"
#include "net/messages.h"

namespace hither::client {
namespace {

constexpr std::size_t kPartBytes = 512 * kKiB;

}  // namespace

ChunkUpload::ChunkUpload(BulkPool& bulk, proto::PutChunks chunks, std::string payload)
    : bulk_(&bulk), message_(std::move(chunks)), payload_(std::move(payload)) {
  message_.mutable_part()->set_upload(read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t))));
  for (std::size_t offset = 0; offset < payload_.size(); offset += kPartBytes) {
    message_.mutable_part()->set_offset(static_cast<std::uint32_t>(offset));
    send(payload_.substr(offset, kPartBytes));
  }
}

Result<void> ChunkUpload::wait() {
  bool stored = false;
  for (auto& reply : std::exchange(replies_, {})) {
    HITHER_ASSIGN(const net::Frame frame, reply.get());
    HITHER_ASSIGN(const auto put, net::parse<proto::ChunksPut>(frame));
    stored |= !put.incomplete();
  }
  std::string payload = std::move(payload_);
  if (!stored) {
    // The server has restarted or dropped some parts, or its answer to the last one was lost.
    message_.clear_part();
    send(std::move(payload));
    HITHER_TRY(replies_.front().get());
  }
  return {};
}

void ChunkUpload::send(std::string payload) {
  auto promise = std::make_shared<std::promise<Result<net::Frame>>>();
  replies_.push_back(promise->get_future());
  const std::size_t weight = payload.size();
  bulk_->request(net::make_frame(proto::VERB_PUT_CHUNKS, message_, std::move(payload)), weight,
                 [promise](Result<net::Frame> got) { promise->set_value(std::move(got)); });
}

}  // namespace hither::client
