#include <fmt/core.h>

#include <vector>

#include "base/file.h"
#include "client/profile.h"
#include "conversation.h"

namespace hither::compatibility {
namespace {

Result<void> run(const std::vector<std::string>& words) {
  const bool records = words.size() == 5 && words[1] == "record";
  if (!records && (words.size() != 4 || words[1] != "replay")) {
    return fail(EINVAL, "usage: conversation record NAME FILE AUTHORITY_PEM | replay NAME FILE");
  }
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const net::Dial dial, client::make_dial(folders, words[2]));
  if (!records) {
    return replay(dial, words[3]);
  }
  HITHER_ASSIGN(const std::string pem, read_file(words[4]));
  HITHER_ASSIGN(net::Identity identity, net::Identity::from_pem(pem));
  return record(net::Authority(std::move(identity)), dial, words[3]);
}

}  // namespace
}  // namespace hither::compatibility

int main(int count, char** words) {
  const hither::Result<void> done = hither::compatibility::run({words, words + count});
  if (!done) {
    fmt::print(stderr, "{}\n", done.error().describe());
  }
  return done ? 0 : 1;
}
