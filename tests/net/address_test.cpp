#include "net/address.h"

#include <gtest/gtest.h>

#include "net/certificate.h"
#include "net/invitation.h"
#include "support/expect.h"

namespace hither::net {
namespace {

TEST(Address, ReadsTheUsualSpellings) {
  for (const auto& [written, meant] : {std::pair{"files.example:1", "files.example:1"},
                                       {"files.example", "files.example:7400"},
                                       {"127.0.0.1:0", "127.0.0.1:0"},
                                       {":80", "0.0.0.0:80"},
                                       {"[::1]:65535", "[::1]:65535"},
                                       {"[::1]", "[::1]:7400"},
                                       {"::", "[::]:7400"}}) {
    EXPECT_EQ(must(parse_address(written)).text(), meant);
  }
}

TEST(Address, RefusesTheRest) {
  for (const char* written :
       {"", "7400", "host:", "host:65536", "host:-1", "host:1x", "a b:1", "[::1", "http://a:1"}) {
    EXPECT_ERRNO(parse_address(written), EINVAL) << written;
  }
}

TEST(Address, KnowsLoopbackAndWildcards) {
  for (const char* host : {"127.0.0.1", "127.9.9.9", "localhost", "::1"}) {
    EXPECT_TRUE(Address{.host = host}.is_loopback()) << host;
  }
  EXPECT_FALSE(Address{.host = "127.example"}.is_loopback());
  EXPECT_TRUE(Address{.host = "0.0.0.0"}.is_wildcard());
  EXPECT_TRUE(Address{.host = "::"}.is_wildcard());
  EXPECT_FALSE(must(parse_address(likely_own_host(true))).is_wildcard());
}

Invitation sample_invitation() {
  return {.address = {.host = "::1", .port = 7400},
          .authority = sha256("authority"),
          .secret = std::string(Invitation::kSecretSize, '\xfb')};
}

TEST(Invitation, SurvivesPasting) {
  const std::string text = sample_invitation().text();
  for (const std::string& pasted : {text, "  '" + text + "'\r\n", "\u201c" + text + "\u201d",
                                    "`" + text.substr(0, 40) + "\n  " + text.substr(40) + "`"}) {
    EXPECT_EQ(must(Invitation::parse(pasted)), sample_invitation()) << pasted;
  }
}

TEST(Invitation, NoticesEveryCutAndEveryMistypedLetterOfTheToken) {
  const std::string text = sample_invitation().text();
  for (std::size_t size = 0; size < text.size(); ++size) {
    EXPECT_ERRNO(Invitation::parse(text.substr(0, size)), EINVAL) << size;
  }
  for (std::size_t index = text.rfind('/'); index < text.size(); ++index) {
    std::string mistyped = text;
    mistyped[index] = text[index] == 'A' ? 'B' : 'A';
    EXPECT_ERRNO(Invitation::parse(mistyped), EINVAL) << mistyped;
  }
}

}  // namespace
}  // namespace hither::net
