#include "cli/configuration.h"

#include <gmock/gmock.h>

#include "base/file.h"
#include "cli/command_line.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither::cli {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

struct Configuration : testing::Test {
  Result<server::ServerOptions> read(const std::string& text, std::vector<std::string> flags = {}) {
    must(replace_file(temp.path("server.toml"), text));
    flags.insert(flags.begin(), {"serve", "--config", temp.path("server.toml")});
    return read_configuration(std::any_cast<ServeCommand>(must(parse_command_line(flags)).command));
  }

  TempFolder temp;
};

TEST_F(Configuration, FlagsWinOverTheFileAndPathsStartBesideIt) {
  const server::ServerOptions options = must(read(R"(
    data = "files"
    listen = "0.0.0.0:1"
    lease-time = "5s"
    direct = false
    insecure-no-tls = true
    [audit]
    file-size = "1MiB"
    old-files = 2)",
                                                  {"--listen", "127.0.0.1:2"}));
  EXPECT_EQ(options.data_folder, temp.path("files"));
  EXPECT_EQ(options.listen.text(), "127.0.0.1:2");
  EXPECT_EQ(options.lease_time, std::chrono::seconds(5));
  EXPECT_FALSE(options.direct);
  EXPECT_TRUE(options.drops_tls);
  EXPECT_EQ(options.audit_rotation.file_size, kMiB);
  EXPECT_EQ(options.audit_rotation.old_files, 2U);
}

TEST_F(Configuration, CommentsAloneLeaveTheDefaults) {
  const server::ServerOptions options = must(read("# listen = \"0.0.0.0:7400\"\n"));
  EXPECT_EQ(options.listen.text(), "127.0.0.1:7400");
  EXPECT_FALSE(options.rules.policy_for({}).binds());
}

TEST_F(Configuration, AnEmptyFileIsRefusedSinceItWouldAllowEverything) {
  const Result<server::ServerOptions> options = read("");
  ASSERT_FALSE(options);
  EXPECT_THAT(options.error().describe(), testing::HasSubstr("is empty; to have no policy"));
}

TEST_F(Configuration, AByteOrderMarkAndCrlfWork) {
  const server::RuleBook book =
      must(
          read("\xef\xbb\xbf[policy]\r\ndefault = \"deny\"\r\n[[policy.rule]]\r\npath = [\"/a\", \"*.b\"]\r\n"
               "access = \"read-only\"\r\nclient = \"ci-*\"\r\n"))
          .rules;
  EXPECT_EQ(book.otherwise, fs::Access::kNone);
  ASSERT_EQ(book.rules.size(), 1U);
  EXPECT_THAT(book.rules[0].paths, ElementsAre("/a", "*.b"));
  EXPECT_THAT(book.rules[0].clients, ElementsAre("ci-*"));
  EXPECT_EQ(book.rules[0].access, fs::Access::kRead);
}

TEST_F(Configuration, AFaultIsToldWithItsLineAndItsCure) {
  const std::string rule = "[[policy.rule]]\naccess = \"deny\"\n";
  for (const auto& [text, sentence] : std::vector<std::pair<std::string, std::string>>{
           {"\r\n\r\nlisen = \"x\"", "line 3: there is no key 'lisen'; did you mean 'listen'?"},
           {"lease_time = \"1s\"", "did you mean 'lease-time'?"},
           {"[polcy]", "line 1: there is no key 'polcy'; did you mean 'policy'?"},
           {rule + "paths = \"/a\"", "line 3: there is no key 'paths'; did you mean 'path'?"},
           {rule + "path = \"/a\"\nlisten = \"x\"", "line 4: 'listen' does not belong in this table"},
           {rule, "line 1: this rule lacks its path"},
           {rule + "path = \"*.{pem,key}\"", "line 3: path '*.{pem,key}': braces"},
           {rule + "path = \"/a\"\nclient = []", "line 4: client: give a pattern"},
           {rule + "path = \"/a\"\nclient = \"ann, bob\"", "line 4: client 'ann, bob'"},
           {"[policy]\ndefault = \"readonly\"", "line 2: that is not offered"},
           {"[policy.rule]", "double brackets"},
           {"\nlisten = 0.0.0.0:7400", "line 2: this is not TOML"},
           {"lease-time = \"1ms\"", "line 1: lease-time: '1ms' is out of range"},
           {"exclusive = \"yes\"", "true or false"},
           {"\xff\xfe#", "UTF-16"}}) {
    const Result<server::ServerOptions> options = read(text);
    ASSERT_FALSE(options) << text;
    EXPECT_THAT(options.error().message, HasSubstr(sentence));
  }
}

}  // namespace
}  // namespace hither::cli
