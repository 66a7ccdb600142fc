#include "base/bytes.h"
#include "fuzz/target.h"
#include "net/invitation.h"

namespace hither::fuzz {
namespace {

bool run(std::string_view input) {
  const Result<net::Invitation> invitation = net::Invitation::parse(input);
  if (!invitation) {
    HITHER_CHECK(!invitation.error().message.empty());
    return false;
  }
  const Result<net::Invitation> again = net::Invitation::parse(invitation->text());
  HITHER_CHECK(invitation->secret.size() == net::Invitation::kSecretSize && again && *again == *invitation);
  return true;
}

std::string sample(const std::string& host) {
  return net::Invitation{.address = {.host = host, .port = 7400},
                         .authority = std::string(32, 'a'),
                         .secret = std::string(net::Invitation::kSecretSize, 's')}
      .text();
}

}  // namespace

Target invitations() { return {run, {sample("files.example.org"), " '" + sample("::1") + "'\n"}}; }

}  // namespace hither::fuzz
