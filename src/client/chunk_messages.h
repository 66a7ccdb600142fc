#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "chunk/stored_chunk.h"
#include "net/frame.h"
#include "proto/wire.pb.h"

/// The requests that move chunks, which are the same to a server and to a proxy.
namespace hither::client {

net::Frame make_get_chunks(std::span<const chunk::FrameRun> runs);
net::Frame make_damage_report(const chunk::Digest& digest);

/// Encodes a chunk onto the end of a frame's payload, and describes it in `carried`.
void append_chunk(const chunk::Digest& digest, std::string_view plain, chunk::Compression compression,
                  proto::CarriedChunk& carried, std::string& payload, const chunk::Key* key = nullptr);

/// The same for one that is encoded already.
void append_stored(const chunk::Digest& digest, std::string stored, proto::CarriedChunk& carried,
                   std::string& payload);

struct Carried {
  chunk::Digest digest;
  std::string_view stored;
};

/// What those two have appended, as views of `payload`.
std::vector<Carried> carried_in(const proto::PutChunks& chunks, std::string_view payload);

}  // namespace hither::client
