package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/caddyhttpsignature/caddy-http-signature/signature/keys"
)

func keygenCommand() *cobra.Command {
	var algorithm, out, id string
	command := &cobra.Command{
		Use:   "keygen [--algorithm <alg>] [--key-id <id>] --out <file>",
		Short: "Writes a new private key and <file>.pub, and prints the public JWK",
		Long:  "Writes a new private key and <file>.pub, never over a file, and prints the public JWK.",
		Example: `  caddy http-signature keygen --out client.key
  caddy http-signature keygen --algorithm hmac-sha256 --out shared.secret`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return keygen(command, keys.Algorithm(algorithm), out, id)
		},
	}
	command.Flags().StringVar(&algorithm, "algorithm", string(keys.Ed25519), fmt.Sprintf("one of %v", keys.Algorithms()))
	command.Flags().StringVar(&out, "out", "", "the `file` for the private key; it is never overwritten")
	command.Flags().StringVar(&id, "key-id", "", "the `id` in the public JWK (default: the thumbprint)")
	_ = command.MarkFlagRequired("out") // the flag exists
	return command
}

func keygen(command *cobra.Command, algorithm keys.Algorithm, out, id string) error {
	key, err := keys.Generate(algorithm)
	if err == nil {
		key, err = key.With(keys.Options{ID: id})
	}
	if err != nil {
		return err
	}
	if secret, _ := key.Secret(); key.IsSecret() {
		if err = create(out, append(secret, '\n'), 0o600); err == nil {
			command.PrintErrf("wrote a shared secret to %s; it has no public half\n", out)
		}
		if err == nil && id != "" {
			command.PrintErrf("the file holds no id: write secret %s {file.%s}, or name it %[1]s.secret in a keys directory\n", id, out)
		}
		return err
	}
	private, privateErr := key.PrivatePEM()
	public, publicErr := key.PublicPEM()
	jwk, jwkErr := key.PublicJWK()
	if err := errors.Join(privateErr, publicErr, jwkErr); err != nil {
		return err
	}
	if err := create(out, private, 0o600); err != nil {
		return err
	}
	if err := create(out+".pub", public, 0o644); err != nil {
		return errors.Join(err, os.Remove(out))
	}
	if algorithm == keys.RSAV15 || algorithm == keys.RSASHA512 {
		command.PrintErrf("a PEM file does not name its algorithm: sign with the option algorithm %s\n", algorithm)
	}
	_, err = fmt.Fprintf(command.OutOrStdout(), "%s\n", jwk)
	return err
}

func create(name string, data []byte, mode fs.FileMode) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode) //nolint:gosec // the user chose it
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists and is never overwritten: choose another --out", name)
	}
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Close()); err != nil {
		return errors.Join(err, os.Remove(name))
	}
	return nil
}

func jwkCommand() *cobra.Command {
	var ids []string
	command := &cobra.Command{
		Use:     "jwk [--key-id <id>]... <key>...",
		Short:   "Prints the public halves of keys as a JWK set, with thumbprints",
		Long:    "Prints the public halves of keys as a JWK set. Each kid is the key's RFC 7638\nthumbprint; a key with a kid of its own keeps it and gets a thumbprint member.",
		Example: "  caddy http-signature jwk old.key new.key > keys.json",
		Args:    cobra.MinimumNArgs(1),
		RunE:    func(command *cobra.Command, sources []string) error { return printJWKs(command, sources, ids) },
	}
	command.Flags().StringArrayVar(&ids, "key-id", nil, "an `id` for each key, in order")
	return command
}

func printJWKs(command *cobra.Command, sources, ids []string) error {
	var all []*keys.Key
	for _, source := range sources {
		list, err := loadKeys(command.Context(), source, nil)
		if err != nil {
			return err
		}
		all = append(all, list...)
	}
	if ids != nil && len(ids) != len(all) {
		return fmt.Errorf("there are %d keys: give --key-id once for each, or not at all", len(all))
	}
	members := []json.RawMessage{}
	for i, key := range all {
		var jwk json.RawMessage
		var err error
		if ids != nil {
			key, err = key.With(keys.Options{ID: ids[i]})
		}
		if err == nil {
			jwk, err = key.PublicJWK()
		}
		if err != nil {
			return err
		}
		if key.ID() != key.Thumbprint() {
			jwk = fmt.Appendf(jwk[:len(jwk)-1], `,"thumbprint":%q}`, key.Thumbprint())
		}
		members = append(members, jwk)
	}
	return printJSON(command, map[string][]json.RawMessage{"keys": members})
}
