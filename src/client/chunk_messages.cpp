#include "client/chunk_messages.h"

#include "net/messages.h"

namespace hither::client {

net::Frame make_get_chunks(std::span<const chunk::FrameRun> runs) {
  proto::GetChunks message;
  for (const chunk::FrameRun& run : runs) {
    proto::FrameRun& asked = *message.add_runs();
    asked.set_digest(std::string(run.digest.view()));
    asked.set_first(run.first);
    asked.set_count(run.count);
    asked.set_plain_length(run.plain_length);
  }
  return net::make_frame(proto::VERB_GET_CHUNKS, message);
}

net::Frame make_damage_report(const chunk::Digest& digest) {
  proto::Digests damaged;
  damaged.add_digests(std::string(digest.view()));
  return net::make_frame(proto::VERB_REPORT_DAMAGE, damaged);
}

void append_chunk(const chunk::Digest& digest, std::string_view plain, chunk::Compression compression,
                  proto::CarriedChunk& carried, std::string& payload, const chunk::Key* key) {
  append_stored(digest, chunk::encode(plain, digest, compression, key), carried, payload);
}

void append_stored(const chunk::Digest& digest, std::string stored, proto::CarriedChunk& carried,
                   std::string& payload) {
  carried.set_digest(std::string(digest.view()));
  carried.set_stored_length(static_cast<std::uint32_t>(stored.size()));
  payload = payload.empty() ? std::move(stored) : std::move(payload) + stored;
}

std::vector<Carried> carried_in(const proto::PutChunks& chunks, std::string_view payload) {
  std::vector<Carried> carried;
  for (const proto::CarriedChunk& one : chunks.chunks()) {
    carried.push_back({.digest = chunk::Digest::from_bytes(one.digest()).value_or(chunk::Digest()),
                       .stored = payload.substr(0, one.stored_length())});
    payload.remove_prefix(carried.back().stored.size());
  }
  return carried;
}

}  // namespace hither::client
