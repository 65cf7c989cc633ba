"""Tags, dependency trees and chunks of source text."""
