#include "facts.h"

#include <fmt/core.h>

#include "net/certificate.h"
#include "net/messages.h"
#include "proto/commands.pb.h"

namespace hither::compatibility {
namespace {

std::string text_of(const proto::Inode& inode) {
  return fmt::format("mode {:o}, {} links, {} bytes, target '{}', {} attributes", inode.mode(), inode.links(),
                     inode.size(), inode.target(), inode.attributes_size());
}

Facts facts_in(const proto::Greeting& greeting) {
  return {fmt::format("version {} of volume {}, compression {}, encryption {}", greeting.version(),
                      to_hex(greeting.volume_id()), greeting.compression(), greeting.encryption())};
}

Facts facts_in(const proto::SessionOpened& opened) {
  return {fmt::format("inodes from {}, last batch {}, must recover: {}", opened.inodes().begin(),
                      opened.last_batch(), opened.must_recover())};
}

Facts facts_in(const proto::Grant& grant) {
  Facts facts;
  for (const proto::Lease& lease : grant.leases()) {
    facts.insert(fmt::format("lease {} on {}: {}", static_cast<int>(lease.mode()), lease.inode(),
                             text_of(lease.record())));
    for (const proto::Extent& extent : lease.extents()) {
      facts.insert(fmt::format("{} has {} bytes at {} from {} of {}", lease.inode(), extent.length(),
                               extent.offset(), extent.chunk_offset(), to_hex(extent.chunk())));
    }
  }
  for (const proto::Page& page : grant.pages()) {
    for (const proto::Entry& entry : page.entries()) {
      facts.insert(fmt::format("'{}' in {} is {}", printable(entry.name()), page.directory(), entry.inode()));
    }
  }
  return facts;
}

Facts facts_in(const proto::Committed& committed) {
  return {fmt::format("{} conflicts", committed.conflicts_size())};
}

Facts facts_in(const proto::Digests& lacking) {
  Facts facts{fmt::format("{} chunks are lacking", lacking.digests_size())};
  for (const std::string& digest : lacking.digests()) {
    facts.insert(to_hex(digest));
  }
  return facts;
}

Facts facts_in(const proto::GotChunks& got) {
  Facts facts;
  for (const std::uint32_t length : got.lengths()) {
    facts.insert(fmt::format("run {} has {} bytes", facts.size(), length));
  }
  return facts;
}

Facts facts_in(const proto::Outcome& outcome) {
  Facts facts{text_of(outcome.description().item().record())};
  for (const proto::Item& item : outcome.description().entries()) {
    facts.insert(fmt::format("'{}': {}", printable(item.name()), text_of(item.record())));
  }
  for (const proto::Snapshot& snapshot : outcome.snapshots()) {
    facts.insert("snapshot " + snapshot.name());
  }
  for (const proto::Difference& difference : outcome.comparison().differences()) {
    facts.insert(
        fmt::format("difference {} of '{}'", static_cast<int>(difference.kind()), difference.path()));
  }
  return facts;
}

template <typename Message>
Facts read_as(const net::Frame& reply) {
  Facts facts = facts_in(net::parse<Message>(reply).value());
  facts.insert("success, with a payload whose hash is " + to_hex(net::sha256(reply.payload)));
  return facts;
}

}  // namespace

Facts facts_of(const net::Frame& reply) {
  if (reply.is_failure) {
    return {fmt::format("errno {}", net::failure_in(reply).code)};
  }
  switch (reply.verb) {
    case proto::VERB_GREET:
      return read_as<proto::Greeting>(reply);
    case proto::VERB_OPEN_SESSION:
      return read_as<proto::SessionOpened>(reply);
    case proto::VERB_ACQUIRE:
      return read_as<proto::Grant>(reply);
    case proto::VERB_COMMIT:
      return read_as<proto::Committed>(reply);
    case proto::VERB_FIND_CHUNKS:
      return read_as<proto::Digests>(reply);
    case proto::VERB_GET_CHUNKS:
      return read_as<proto::GotChunks>(reply);
    case proto::VERB_COMMAND:
      return read_as<proto::Outcome>(reply);
    default:
      return {"success"};
  }
}

}  // namespace hither::compatibility
